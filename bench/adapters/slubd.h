/* slubd's general caches. */
#pragma once

#include "bench/adapters/libslub.h"

#define ADAPTER_ANY_SIZE true
#define ADAPTER_HAS_PERSISTENCE
#define ADAPTER_RESIZES true

static inline void adapter_join(unsigned worker)
{
	(void)worker;
	adapter_heap = daemon_connect(&adapter_daemon);
}

ALWAYS_INLINE void *adapter_alloc(size_t size)
{
	return slub_alloc(adapter_heap, size, 0);
}

ALWAYS_INLINE void *adapter_alloc_persistent(size_t size)
{
	return slub_alloc(adapter_heap, size, SLUB_PERSIST);
}

ALWAYS_INLINE void *adapter_resize(void *object, size_t size)
{
	return slub_realloc(adapter_heap, object, size, 0);
}

ALWAYS_INLINE void adapter_free(void *object)
{
	if (unlikely(slub_free(adapter_heap, object)))
		library_failed("slub_free");
}
