/* DPDK's rte_mempool: inline, with default flags and the largest per-core cache. */
#pragma once

#include "bench/adapters/dpdk.h"

#include <rte_mempool.h>

#define ADAPTER_ANY_SIZE false
#define ADAPTER_GROWS false
#define ADAPTER_HAS_BULK

static struct rte_mempool *adapter_pool;

/* The pool's ring cycles through all its objects, so one larger than needed would miss the
 * processor's caches more. A per-core cache may hold up to twice its size. */
static inline void adapter_create(unsigned workers, unsigned live_objects)
{
	unsigned objects = live_objects + workers * 2 * RTE_MEMPOOL_CACHE_MAX_SIZE;

	dpdk_start();
	adapter_pool = rte_mempool_create("bench", objects, OBJECT_SIZE, RTE_MEMPOOL_CACHE_MAX_SIZE,
					  0, NULL, NULL, NULL, NULL, SOCKET_ID_ANY, 0);
	if (!adapter_pool)
		errx(EXIT_FAILURE, "cannot make the mempool: %s", rte_strerror(rte_errno));
}

ALWAYS_INLINE void *adapter_alloc(size_t size)
{
	void *object;

	(void)size;
	return likely(rte_mempool_get(adapter_pool, &object) == 0) ? object : NULL;
}

ALWAYS_INLINE void adapter_free(void *object)
{
	rte_mempool_put(adapter_pool, object);
}

ALWAYS_INLINE bool adapter_alloc_bulk(void **objects, unsigned count)
{
	return rte_mempool_get_bulk(adapter_pool, objects, count) == 0;
}

ALWAYS_INLINE void adapter_free_bulk(void **objects, unsigned count)
{
	rte_mempool_put_bulk(adapter_pool, objects, count);
}
