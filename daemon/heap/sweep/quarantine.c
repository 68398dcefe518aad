#include "daemon/heap/sweep/quarantine.h"

#include "daemon/heap/refusal.h"
#include "daemon/heap/state.h"

enum {
	TICK_MS = 100,
};

#define TICK (TICK_MS * MILLISECOND)

/* A word's time is rounded down, and the extra tick makes up for that. */
static int64_t ticks_for(uint64_t milliseconds)
{
	return milliseconds ? (int64_t)div_round_up(milliseconds, TICK_MS) + 1 : 0;
}

uint32_t quarantine_holder(const struct heap *heap, int64_t now, bool for_dma, bool may_be_read)
{
	uint32_t holder = holder_make(HOLDER_QUARANTINED, (uint32_t)(now / TICK));
	uint32_t killed = may_be_read && heap->settings.quarantine_ms ? HOLDER_KILLED : 0;

	if (for_dma && heap->settings.dma_quarantine_ms)
		return holder | killed;
	return killed ? holder | killed | HOLDER_DEFERRED : 0;
}

/* The time in a word wraps after nine days, and may be another boot's. Either only repeats the
 * wait. */
int64_t quarantine_end(const struct heap *heap, int64_t now, uint32_t holder)
{
	uint64_t for_reads = holder & HOLDER_KILLED ? heap->settings.quarantine_ms : 0;
	uint64_t for_dma = holder & HOLDER_DEFERRED ? 0 : heap->settings.dma_quarantine_ms;
	int64_t passed = (now / TICK - word_id(holder)) & HOLDER_ID_MASK;
	int64_t left = ticks_for(MAX(for_reads, for_dma)) - passed;

	return left > 0 ? (now / TICK + left) * TICK : now;
}

uint64_t cache_deferred_objects(const struct heap *heap, uint32_t cache)
{
	uint64_t objects = 0;

	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		objects += heap_pool(heap, cache, arena)->tally.deferred_objects;
	return objects;
}

/* The cache's own objects serve as they are. Those of others help only if their slabs can go. */
bool quarantine_may_relieve(const struct heap *heap, const struct heap_job *job)
{
	bool reuses = job->cache.index != SHM_LARGE_CACHE && !job->reserve.wanted;
	uint64_t bytes = 0;

	if (job->limited)
		return reuses && cache_deferred_objects(heap, job->cache.index);
	for (uint32_t arena = 0; arena < heap->arenas.count; arena++) {
		if (job->grow.this_arena && arena != job->grow.arena)
			continue;
		if (reuses && heap_pool(heap, job->cache.index, arena)->tally.deferred_objects)
			return true;
		for (uint32_t cache = 0; cache < heap->caches.count; cache++)
			bytes += heap_pool(heap, cache, arena)->tally.deferred_slab_bytes;
	}
	return bytes && bytes + heap_free_bytes(heap) >= growth_bytes(heap, job);
}

bool job_await_quarantine(struct heap *heap, struct heap_job *job, int rounds)
{
	if (!job->gives_up_at)
		job->gives_up_at =
			clock_now() + rounds * ticks_for(heap->settings.quarantine_ms) * TICK;
	if (heap->cycle.counted_at >= job->gives_up_at)
		return false;
	job_await(heap, job, &heap->jobs.quarantine);
	return true;
}
