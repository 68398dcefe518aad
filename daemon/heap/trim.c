/* Decides after a sweep which empty slabs to give up, and retires them. */
#include "daemon/heap/state.h"

enum {
	RETIRED_BETWEEN_CLOCKS = 16,
};

/* A destroy that is going to fail must change nothing, so it does not empty its cache. */
static bool cache_must_empty(const struct heap *heap, const struct heap_job_queue *jobs,
			     uint32_t cache)
{
	for (const struct heap_job *job = TAILQ_FIRST(jobs); job; job = TAILQ_NEXT(job, link))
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

/* A reclaim knows only the empty slabs that it has scanned, and keeps some of those. The next audit
 * sees them all. */
static void pool_plan(struct lane *lane, const struct heap_job_queue *jobs, uint32_t index,
		      uint32_t arena, bool trims_all)
{
	struct heap *heap = lane->heap;
	struct swept_pool *pool = sweep_pool(&lane->sweep, index, arena);
	const struct pool_counts *counts = &pool->counts;
	bool idle =
		lane->started_at - pool_at(&heap->slabs, index, arena)->changed_at >= IDLE_AFTER;
	bool empties = counts->free_slabs && cache_must_empty(heap, jobs, index);
	uint64_t kept = heap->slabs.caches.all[index].min_partial;

	if (index == SHM_LARGE_CACHE)
		kept = idle || too_many_ready(&heap->slabs, counts->free_slabs,
					      counts->free_slab_bytes)
			       ? 0
			       : counts->free_slabs;
	pool->trimming = trims_all || empties;
	pool->surplus = counts->free_slabs - (empties ? 0 : MIN(kept, counts->free_slabs));
	if (lane->sweep.plan.kind == SWEEP_CACHES ? counts->free_slabs && !empties
						  : pool->reclaimed)
		view_unsettle(&heap->storage.view, index, arena);
}

void trim_plan(struct lane *lane, const struct heap_job_queue *jobs, bool trims_all)
{
	BITMAP_FOREACH(cache, lane->sweep.caches)
		for (uint32_t arena = 0; arena < lane->heap->arenas.count; arena++)
			pool_plan(lane, jobs, cache, arena, trims_all);
}

/* Another sweep may have retired the slab since, and its descriptor may have a new one. */
static void candidate_retire(struct lane *lane, struct swept_slab candidate)
{
	struct heap *heap = lane->heap;
	const struct ledger_slab *slab =
		ledger_at(&heap->storage.ledger, LEDGER_SLABS, candidate.id);

	if (!ledger_is_used(&heap->storage.ledger, LEDGER_SLABS, candidate.id) ||
	    slab->cache != candidate.cache)
		return;

	uint32_t arena = slab_describe(&heap->slabs, candidate.id).arena;
	struct swept_pool *pool = sweep_pool(&lane->sweep, slab->cache, arena);
	uint64_t bytes = (uint64_t)slab->pages << SHM_PAGE_SHIFT;
	bool unwanted = candidate.reclaimed ? pool->surplus || slab->cache == SHM_LARGE_CACHE
					    : pool->surplus && pool->trimming;

	if (!unwanted || slab_must_stay(heap, slab))
		return;
	if (!slab_retire(&heap->slabs, candidate.id)) {
		view_unsettle(&heap->storage.view, candidate.cache, arena);
		return;
	}
	pool->surplus -= pool->surplus > 0;
	heap->retired_slabs++;
	heap->retired_bytes += bytes;
}

/* This goes from the last slab to the first, so that the early ones stay. */
bool trim_some(struct lane *lane, int64_t deadline)
{
	struct swept_slabs *candidates = &lane->sweep.free_slabs;

	while (candidates->count) {
		candidate_retire(lane, candidates->all[--candidates->count]);
		if (candidates->count % RETIRED_BETWEEN_CLOCKS == 0 && candidates->count &&
		    clock_now() > deadline)
			return false;
	}
	swept_slabs_clear(candidates);
	return true;
}
