/* The daemon's side of reserves. A request is granted slabs that are marked as kept until they
 * cover its count, and only then is the count recorded. So a request that fails, is cancelled or is
 * cut short by a crash leaves the reserve as it was, and a sweep retires its slabs. */
#include "base/size.h"
#include "daemon/heap/state.h"

#include <errno.h>

static uint64_t objects_needed(const struct heap *heap, const struct cache *cache, uint64_t reserve)
{
	return reserve ? reserve + (uint64_t)(heap->storage.view.cpu_count + SHM_RESERVE_STOPPED) *
					   cache->geometry.objects
		       : 0;
}

static int64_t surplus_over(const struct heap *heap, uint32_t index, uint64_t objects)
{
	const struct cache *cache = &heap->slabs.caches.all[index];
	uint64_t kept = cache_sum(&heap->slabs, index, kept_objects);

	return (int64_t)(kept - objects_needed(heap, cache, MAX(objects, cache->tuning.reserve)));
}

/* Returns the largest reserve that a queued job asks for in the cache. */
static uint64_t objects_awaited(const struct heap *heap, uint32_t index)
{
	uint64_t most = 0;

	for (unsigned queue = 0; heap->slabs.caches.all[index].reserving && queue < JOB_QUEUES;
	     queue++)
		JOBS_FOREACH(job, &heap->jobs, queue)
			if (job->kind == HEAP_JOB_GROW && job->grow.for_reserve &&
			    job->cache.index == index)
				most = MAX(most, MIN(job->grow.reserve, UINT32_MAX));
	return most;
}

int64_t reserve_surplus(const struct heap *heap, uint32_t index)
{
	return surplus_over(heap, index, objects_awaited(heap, index));
}

uint64_t reserve_shortfall(const struct heap *heap, const struct heap_job *job)
{
	return (uint64_t)MAX(-surplus_over(heap, job->cache.index, job->grow.reserve), 0);
}

int reserve_begin(struct heap *heap, struct heap_job *job)
{
	struct cache *cache = cache_find(&heap->slabs, job->cache);
	uint64_t objects = job->grow.reserve;
	int error = cache_check_own(&heap->slabs, job->cache, "a reserve", &job->failure);

	if (error)
		return error;
	if (objects > UINT32_MAX || objects_needed(heap, cache, objects) >
					    storage_size(&heap->storage) / cache->shared.stride)
		return fail(&job->failure, -ENOMEM,
			    "a reserve of %lu objects, with the extra that it needs, is more than "
			    "the heap's %s can hold",
			    objects, size_format(storage_size(&heap->storage)).text);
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
	struct ledger_tuning tuning = heap->slabs.caches.all[job->cache.index].tuning;

	if (job->grow.reserve <= tuning.reserve)
		return 0;
	tuning.reserve = (uint32_t)job->grow.reserve;
	return tuning_change(heap, job->cache.index, tuning, &job->failure);
}

void reserve_settle(struct heap *heap, uint32_t index)
{
	struct cache *cache = &heap->slabs.caches.all[index];

	if (!cache->reserving || objects_awaited(heap, index))
		return;
	cache->reserving = false;
	cache_reshape(heap, index);
}
