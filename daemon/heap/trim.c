/* Decides after a sweep which empty slabs and tails to give up, and takes them back. */
#include "daemon/heap/state.h"

/* Freed large objects count as idle after this long if they take much of the heap. */
#define SURPLUS_IDLE_AFTER (500 * MILLISECOND)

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
	bool has_spare = counts->free_slabs || counts->tails;
	bool empties = has_spare && cache_must_empty(heap, jobs, index);
	uint64_t kept = heap->slabs.caches.all[index].min_partial;

	if (index == SHM_LARGE_CACHE)
		pool->idle_after = empties || lane->sweep.plan.kind == SWEEP_CACHES ? 0
				   : large_is_surplus(&heap->slabs, arena, counts->free_slab_bytes)
					   ? SURPLUS_IDLE_AFTER
					   : IDLE_AFTER;
	pool->trimming = trims_all || empties;
	pool->surplus = counts->free_slabs - (empties ? 0 : MIN(kept, counts->free_slabs));
	if (lane->sweep.plan.kind == SWEEP_CACHES ? has_spare && !empties : pool->reclaimed)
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
	uint32_t pages = slab->pages;
	bool unwanted = pool->surplus && (candidate.reclaimed || pool->trimming);

	if (slab->cache == SHM_LARGE_CACHE)
		unwanted = large_idle_time(&heap->slabs, candidate.id, clock_now()) >=
				   pool->idle_after ||
			   candidate.reclaimed;
	if (!unwanted || slab_must_stay(heap, slab))
		return;
	if (candidate.has_tail && large_trim(&heap->slabs, candidate.id)) {
		pages -= slab->pages;
	} else if (slab_retire(&heap->slabs, candidate.id)) {
		pool->surplus -= pool->surplus > 0;
		heap->retired_slabs++;
	} else {
		view_unsettle(&heap->storage.view, candidate.cache, arena);
		return;
	}
	heap->retired_bytes += (uint64_t)pages << SHM_PAGE_SHIFT;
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
