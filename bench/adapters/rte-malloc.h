/* DPDK's rte_malloc. */
#pragma once

#include "bench/adapters/dpdk.h"

#include <rte_malloc.h>

#define ADAPTER_ANY_SIZE true
#define ADAPTER_GROWS true

static inline void adapter_create(unsigned workers, unsigned live_objects)
{
	(void)workers, (void)live_objects;
	dpdk_start();
}

ALWAYS_INLINE void *adapter_alloc(size_t size)
{
	return rte_malloc(NULL, size, 0);
}

ALWAYS_INLINE void adapter_free(void *object)
{
	rte_free(object);
}
