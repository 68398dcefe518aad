/* A sheaf of the default capacity, over a named cache of slubd. */
#pragma once

#include "bench/adapters/libslub.h"

#define ADAPTER_ANY_SIZE false
#define ADAPTER_HAS_BULK
#define ADAPTER_OWN_OBJECTS_ONLY true

static slub_sheaf *adapter_sheaf;

static inline void adapter_join(unsigned worker)
{
	(void)worker;
	adapter_sheaf = slub_sheaf_new(adapter_cache_open(NULL), 0);
	if (!adapter_sheaf)
		library_failed("slub_sheaf_new");
}

ALWAYS_INLINE void *adapter_alloc(size_t size)
{
	(void)size;
	return slub_sheaf_alloc(adapter_sheaf, 0);
}

ALWAYS_INLINE void adapter_free(void *object)
{
	slub_sheaf_free(adapter_sheaf, object);
}

ALWAYS_INLINE bool adapter_alloc_bulk(void **objects, unsigned count)
{
	return slub_sheaf_alloc_bulk(adapter_sheaf, 0, count, objects) == 0;
}

ALWAYS_INLINE void adapter_free_bulk(void **objects, unsigned count)
{
	slub_sheaf_free_bulk(adapter_sheaf, count, objects);
}
