#include "daemon/heap/surplus.h"

#include "daemon/heap/destroy.h"
#include "daemon/heap/slab/grant.h"
#include "daemon/heap/slab/large.h"
#include "daemon/heap/slab/reserve.h"
#include "daemon/heap/state.h"

enum {
	RETIRED_BETWEEN_CLOCKS = 16,
};

/* A destroy that is going to fail changes nothing. */
static bool cache_must_empty(const struct heap *heap, uint32_t cache)
{
	const struct heap_job *job;

	TAILQ_FOREACH(job, &heap->jobs.this_sweep, link)
		if (job_empties(job, cache) &&
		    (job->kind != HEAP_JOB_CACHE_DESTROY || !cache_objects_out(heap, cache)))
			return true;
	return false;
}

/* A destroy retires these by itself, all or none. */
static bool slab_must_stay(const struct heap *heap, const struct ledger_slab *slab)
{
	return heap->caches.all[slab->cache].shared.flags & SHM_CACHE_DMA ||
	       (slab->kept && reserve_surplus(heap, slab->cache) < slab->objects);
}

static void pool_judge(struct heap *heap, uint32_t index, uint32_t arena, bool tidies)
{
	struct cycle *cycle = &heap->cycle;
	const struct cache *cache = &heap->caches.all[index];
	struct pool *pool = heap_pool(heap, index, arena);
	const struct tally *tally = &pool->tally;
	bool idle = cycle->started_at - pool->changed_at >= CYCLE_IDLE_AFTER;
	bool empties = tally->free_slabs && cache_must_empty(heap, index);
	uint64_t kept = cache->min_partial;

	if (index == SHM_LARGE_CACHE)
		kept = idle || too_many_ready(heap, tally->free_slabs, tally->free_slab_bytes)
			       ? 0
			       : tally->free_slabs;
	pool->tidying = tidies || empties;
	pool->surplus = tally->free_slabs - (empties ? 0 : MIN(kept, tally->free_slabs));

	/* More than the lists can hold are strays. */
	if (tally->cpu_objects >
	    (idle ? 0 : (uint64_t)cache->list_count * cache->shared.list_objects))
		cycle->stale_lists[index / 64] |= bit64(index);
	cycle->unsettled |= tally->cpu_objects ||
			    (pool->surplus && !cache->shared.reserve &&
			     !(cache->shared.flags & SHM_CACHE_DMA)) ||
			    (index == SHM_LARGE_CACHE && tally->free_slabs);
}

void surplus_judge(struct heap *heap, bool tidies)
{
	for (uint32_t cache = 0; cache < heap->cycle.sweep.cache_count; cache++)
		for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
			pool_judge(heap, cache, arena, tidies);
}

static void candidate_retire(struct heap *heap, struct swept_slab candidate)
{
	if (!ledger_is_used(&heap->ledger, LEDGER_SLABS, candidate.id))
		return;

	const struct ledger_slab *slab = ledger_at(&heap->ledger, LEDGER_SLABS, candidate.id);
	struct pool *pool = heap_pool(heap, slab->cache, slab_describe(heap, candidate.id).arena);
	uint64_t bytes = (uint64_t)slab->pages << SHM_PAGE_SHIFT;
	bool unwanted = candidate.reclaimed ? pool->surplus || slab->cache == SHM_LARGE_CACHE
					    : pool->surplus && pool->tidying;

	if (!unwanted || slab_must_stay(heap, slab) || !slab_retire(heap, candidate.id))
		return;
	pool->surplus -= pool->surplus > 0;
	heap->cycle.retired_slabs++;
	heap->cycle.retired_bytes += bytes;
}

/* From the last to the first, so that the slabs that stay are the early ones. */
bool surplus_retire_some(struct heap *heap, int64_t deadline)
{
	struct swept_slabs *candidates = &heap->cycle.sweep.free_slabs;

	while (candidates->count) {
		candidate_retire(heap, candidates->all[--candidates->count]);
		if (candidates->count % RETIRED_BETWEEN_CLOCKS == 0 && clock_now() > deadline)
			break;
	}
	return !candidates->count;
}
