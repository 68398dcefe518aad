/* Decides after a sweep which empty slabs to give up, and retires them. */
#include "daemon/heap/state.h"

enum {
	RETIRED_BETWEEN_CLOCKS = 16,
};

/* A destroy that is going to fail must change nothing, so it does not empty its cache. */
static bool cache_must_empty(const struct heap *heap, uint32_t cache)
{
	JOBS_FOREACH(job, &heap->jobs, JOBS_THIS_SWEEP)
		if (job_empties(job, cache) && (job->kind != HEAP_JOB_CACHE_DESTROY ||
						!cache_objects_out(&heap->slabs, cache)))
			return true;
	return false;
}

/* Returns whether the slab is for DMA, or is needed for a reserve. Only a destroy retires those,
 * and it retires all of them or none. */
static bool slab_must_stay(const struct heap *heap, const struct ledger_slab *slab)
{
	return heap->slabs.caches.all[slab->cache].shared.flags & SHM_CACHE_DMA ||
	       (slab->kept && reserve_surplus(heap, slab->cache) < slab->objects);
}

static void pool_plan(struct heap *heap, uint32_t index, uint32_t arena, bool trims_all)
{
	const struct cache *cache = &heap->slabs.caches.all[index];
	struct pool *pool = pool_at(&heap->slabs, index, arena);
	const struct pool_counts *counts = &pool->counts;
	bool idle = heap->scheduler.started_at - pool->changed_at >= IDLE_AFTER;
	bool empties = counts->free_slabs && cache_must_empty(heap, index);
	uint64_t kept = cache->min_partial;

	if (index == SHM_LARGE_CACHE)
		kept = idle || too_many_ready(&heap->slabs, counts->free_slabs,
					      counts->free_slab_bytes)
			       ? 0
			       : counts->free_slabs;
	pool->trimming = trims_all || empties;
	pool->surplus = counts->free_slabs - (empties ? 0 : MIN(kept, counts->free_slabs));

	/* A client that is killed in a push can leave a word with a CPU but on no list. Such words
	 * show as more objects on CPUs than the lists can hold, and only a drain finds them. */
	if (counts->cpu_objects >
	    (idle ? 0 : (uint64_t)cache->list_count * cache->shared.list_objects))
		bitmap_set(heap->scheduler.stale_lists, index);
	heap->sweeper.outcome.unsettled |= counts->cpu_objects ||
					   (pool->surplus && !cache->shared.reserve &&
					    !(cache->shared.flags & SHM_CACHE_DMA)) ||
					   (index == SHM_LARGE_CACHE && counts->free_slabs);
}

void trim_plan(struct heap *heap, bool trims_all)
{
	for (uint32_t cache = 0; cache < heap->sweeper.sweep.plan.cache_count; cache++)
		for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
			pool_plan(heap, cache, arena, trims_all);
}

static void candidate_retire(struct heap *heap, struct swept_slab candidate)
{
	if (!ledger_is_used(&heap->storage.ledger, LEDGER_SLABS, candidate.id))
		return;

	const struct ledger_slab *slab =
		ledger_at(&heap->storage.ledger, LEDGER_SLABS, candidate.id);
	struct pool *pool =
		pool_at(&heap->slabs, slab->cache, slab_describe(&heap->slabs, candidate.id).arena);
	uint64_t bytes = (uint64_t)slab->pages << SHM_PAGE_SHIFT;
	bool unwanted = candidate.reclaimed ? pool->surplus || slab->cache == SHM_LARGE_CACHE
					    : pool->surplus && pool->trimming;

	if (!unwanted || slab_must_stay(heap, slab) || !slab_retire(&heap->slabs, candidate.id))
		return;
	pool->surplus -= pool->surplus > 0;
	heap->sweeper.retired_slabs++;
	heap->sweeper.retired_bytes += bytes;
}

/* This goes from the last slab to the first, so that the early ones stay. */
bool trim_some(struct heap *heap, int64_t deadline)
{
	struct swept_slabs *candidates = &heap->sweeper.sweep.free_slabs;

	while (candidates->count) {
		candidate_retire(heap, candidates->all[--candidates->count]);
		if (candidates->count % RETIRED_BETWEEN_CLOCKS == 0 && clock_now() > deadline)
			break;
	}
	return !candidates->count;
}
