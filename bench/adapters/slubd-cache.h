/* A named cache of slubd. With CONSTRUCTS, it has a constructor. */
#pragma once

#include "bench/adapters/libslub.h"

#define ADAPTER_ANY_SIZE false
#define ADAPTER_HAS_BULK
#define ADAPTER_HAS_PERSISTENCE

static slub_cache *adapter_cache;

static inline void object_construct(void *object)
{
	__builtin_memset(object, 0, OBJECT_SIZE);
}

static inline void adapter_join(unsigned worker)
{
	(void)worker;
#ifdef CONSTRUCTS
	adapter_cache = adapter_cache_open(object_construct);
#else
	adapter_cache = adapter_cache_open(NULL);
#endif
}

ALWAYS_INLINE void *adapter_alloc(size_t size)
{
	(void)size;
	return slub_cache_alloc(adapter_cache, 0);
}

ALWAYS_INLINE void *adapter_alloc_persistent(size_t size)
{
	(void)size;
	return slub_cache_alloc(adapter_cache, SLUB_PERSIST);
}

ALWAYS_INLINE void adapter_free(void *object)
{
	if (unlikely(slub_cache_free(adapter_cache, object)))
		library_failed("slub_cache_free");
}

ALWAYS_INLINE bool adapter_alloc_bulk(void **objects, unsigned count)
{
	return slub_cache_alloc_bulk(adapter_cache, 0, count, objects) == 0;
}

ALWAYS_INLINE void adapter_free_bulk(void **objects, unsigned count)
{
	if (unlikely(slub_cache_free_bulk(adapter_cache, count, objects)))
		library_failed("slub_cache_free_bulk");
}
