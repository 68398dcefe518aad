/* A named cache of slubd. */
#pragma once

#include "bench/adapters/libslub.h"

#define ADAPTER_ANY_SIZE false
#define ADAPTER_HAS_BULK

static slub_cache *adapter_cache;

static inline void adapter_join(unsigned worker)
{
	(void)worker;
	adapter_heap = daemon_connect(&adapter_daemon);
	adapter_cache = slub_cache_create(adapter_heap, "bench", OBJECT_SIZE, 0, 0, NULL);
	if (!adapter_cache)
		library_failed("slub_cache_create");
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
