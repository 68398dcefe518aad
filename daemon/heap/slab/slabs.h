/* The slab layer: caches, their pools, and the slabs in those. It knows nothing of clients, jobs or
 * sweeps. Only the event loop uses it, except through `catalog`. */
#pragma once

#include "daemon/heap/memory/arena.h"
#include "daemon/heap/slab/cache.h"
#include "daemon/heap/slab/grant.h"
#include "daemon/heap/slab/pool.h"
#include "daemon/heap/slab/run.h"
#include "daemon/heap/store/storage.h"

struct slabs {
	struct storage *storage;
	struct ledger *ledger; /* these two are the storage's */
	struct shm_view *view;
	struct arenas *arenas;

	struct caches caches;
	struct aliases aliases;
	struct pools pools;
	struct runs runs;
	struct sides sides;
	struct dma dma;
	struct large_use *uses; /* by slab */
	struct surplus_cursor surplus_cursors[SHM_MAX_ARENAS];
	struct slab_catalog catalog;
};

static inline struct pool *pool_at(const struct slabs *slabs, uint32_t cache, uint32_t arena)
{
	return &slabs->pools.all[(size_t)cache * slabs->arenas->count + arena];
}

/* Adds up a member of `struct pool` over the pools of a cache. */
#define cache_sum(layer, cache, member)                                              \
	({                                                                           \
		uint64_t sum_ = 0;                                                   \
		for (uint32_t arena_ = 0; arena_ < (layer)->arenas->count; arena_++) \
			sum_ += pool_at(layer, cache, arena_)->member;               \
		sum_;                                                                \
	})
