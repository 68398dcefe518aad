#include "daemon/heap/reserve.h"

#include "base/size.h"
#include "daemon/heap/state.h"

#include <errno.h>

static uint64_t objects_needed(const struct heap *heap, const struct cache *cache, uint64_t reserve)
{
	return reserve ? reserve + (uint64_t)(heap->view.cpu_count + SHM_RESERVE_STOPPED) *
					   cache->geometry.objects
		       : 0;
}

int64_t reserve_surplus(const struct heap *heap, uint32_t index)
{
	const struct cache *cache = &heap->caches.all[index];
	uint64_t kept = 0;

	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		kept += heap_pool(heap, index, arena)->kept_objects;
	return (int64_t)(kept - objects_needed(heap, cache, cache->tuning.reserve));
}

int reserve_begin(struct heap *heap, struct heap_job *job)
{
	const struct cache *cache = cache_find(heap, job->cache);
	struct ledger_tuning tuning = cache->tuning;
	uint64_t objects = job->reserve.objects;
	int error = cache_check_own(heap, job->cache, "a reserve", &job->failure);

	if (error || job->reserve.begun)
		return error;
	job->reserve.begun = true;
	if (objects > UINT32_MAX ||
	    objects_needed(heap, cache, objects) > heap_size(heap) / cache->shared.stride)
		return fail(&job->failure, -ENOMEM,
			    "a reserve of %lu objects, with the extra that it needs, is more than "
			    "the heap's %s can hold",
			    objects, size_format(heap_size(heap)).text);
	if (tuning.limit && objects > tuning.limit)
		return fail(&job->failure, -EDQUOT,
			    "a reserve of %lu objects is above the cache's limit of %u", objects,
			    tuning.limit);
	job->reserve.earlier = tuning.reserve;
	if (objects <= tuning.reserve)
		return 0;
	tuning.reserve = (uint32_t)objects;
	return tuning_change(heap, job->cache.index, tuning, &job->failure);
}

void reserve_undo(struct heap *heap, const struct heap_job *job)
{
	struct ledger_tuning tuning = heap->caches.all[job->cache.index].tuning;
	struct failure failure;

	if (tuning.reserve != job->reserve.objects)
		return;
	tuning.reserve = job->reserve.earlier;
	tuning_change(heap, job->cache.index, tuning, &failure);
	cycle_want(heap);
}
