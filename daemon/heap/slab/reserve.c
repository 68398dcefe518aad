#include "daemon/heap/slab/reserve.h"

#include "base/size.h"
#include "daemon/heap/state.h"

#include <errno.h>

static uint64_t objects_needed(const struct heap *heap, const struct cache *cache, uint64_t reserve)
{
	return reserve ? reserve + (uint64_t)(heap->view.cpu_count + SHM_RESERVE_STOPPED) *
					   cache->geometry.objects
		       : 0;
}

static int64_t surplus_over(const struct heap *heap, uint32_t index, uint64_t objects)
{
	const struct cache *cache = &heap->caches.all[index];
	uint64_t kept = 0;

	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		kept += heap_pool(heap, index, arena)->kept_objects;
	return (int64_t)(kept - objects_needed(heap, cache, MAX(objects, cache->tuning.reserve)));
}

/* The highest count that a waiting job asks of the cache. */
static uint64_t objects_awaited(const struct heap *heap, uint32_t index)
{
	const struct jobs *jobs = &heap->jobs;
	const struct heap_job_queue *queues[] = { &jobs->fresh, &jobs->backing, &jobs->next_sweep,
						  &jobs->this_sweep, &jobs->quarantine };
	const struct heap_job *job;
	uint64_t most = 0;

	for (size_t at = 0; heap->caches.all[index].reserving && at < ARRAY_SIZE(queues); at++)
		TAILQ_FOREACH(job, queues[at], link)
			if (job->reserve.wanted && job->cache.index == index)
				most = MAX(most, MIN(job->reserve.objects, UINT32_MAX));
	return most;
}

int64_t reserve_surplus(const struct heap *heap, uint32_t index)
{
	return surplus_over(heap, index, objects_awaited(heap, index));
}

uint64_t reserve_shortfall(const struct heap *heap, const struct heap_job *job)
{
	return (uint64_t)MAX(-surplus_over(heap, job->cache.index, job->reserve.objects), 0);
}

int reserve_begin(struct heap *heap, struct heap_job *job)
{
	struct cache *cache = cache_find(heap, job->cache);
	uint64_t objects = job->reserve.objects;
	int error = cache_check_own(heap, job->cache, "a reserve", &job->failure);

	if (error)
		return error;
	if (objects > UINT32_MAX ||
	    objects_needed(heap, cache, objects) > heap_size(heap) / cache->shared.stride)
		return fail(&job->failure, -ENOMEM,
			    "a reserve of %lu objects, with the extra that it needs, is more than "
			    "the heap's %s can hold",
			    objects, size_format(heap_size(heap)).text);
	if (cache->tuning.limit && objects > cache->tuning.limit)
		return fail(&job->failure, -EDQUOT,
			    "a reserve of %lu objects is above the cache's limit of %u", objects,
			    cache->tuning.limit);
	if (objects > cache->tuning.reserve && !cache->reserving) {
		cache->reserving = true;
		cache_reshape(heap, job->cache.index);
	}
	return 0;
}

int reserve_commit(struct heap *heap, struct heap_job *job)
{
	struct ledger_tuning tuning = heap->caches.all[job->cache.index].tuning;

	if (job->reserve.objects <= tuning.reserve)
		return 0;
	tuning.reserve = (uint32_t)job->reserve.objects;
	return tuning_change(heap, job->cache.index, tuning, &job->failure);
}

void reserve_settle(struct heap *heap, uint32_t index)
{
	struct cache *cache = &heap->caches.all[index];

	if (!cache->reserving || objects_awaited(heap, index))
		return;
	cache->reserving = false;
	cache_reshape(heap, index);
}
