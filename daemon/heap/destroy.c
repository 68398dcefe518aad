#include "daemon/heap/destroy.h"

#include "daemon/heap/slab/alias.h"
#include "daemon/heap/slab/grant.h"
#include "daemon/heap/state.h"
#include "daemon/heap/sweep/quarantine.h"

#include <errno.h>

uint64_t cache_objects_out(const struct heap *heap, uint32_t cache)
{
	uint64_t out = 0;

	for (uint32_t arena = 0; arena < heap->arenas.count; arena++) {
		const struct tally *tally = &heap_pool(heap, cache, arena)->tally;

		out += tally->active_objects + tally->quarantined_objects;
	}
	return out;
}

/* Finishes the job unless there is a cache to empty. Aliases may come and go while it waits. */
static bool destroy_is_settled(struct heap *heap, struct heap_job *job)
{
	int error = 0;

	/* It may be this very request, repeated, that destroyed it. */
	if (!cache_find(heap, job->cache))
		error = 0;
	else if (job->cache.alias && !alias_is_last(heap, job->cache))
		alias_destroy(heap, job->cache);
	else if (job->cache.index <= heap->caches.class_count)
		error = fail(&job->failure, -EINVAL, "a general cache cannot be destroyed");
	else if (!job->cache.alias && aliases_of(heap, job->cache.index))
		error = fail(&job->failure, -EBUSY,
			     "the cache serves the merged ones that slubctl aliases lists; it goes "
			     "with the last of them");
	else
		return false;
	job_finish(job, error);
	return true;
}

void destroy_start(struct heap *heap, struct heap_job *job)
{
	if (!destroy_is_settled(heap, job))
		job_await_sweep(heap, job);
}

void destroy_continue(struct heap *heap, struct heap_job *job)
{
	if (destroy_is_settled(heap, job))
		return;

	const struct cache *cache = cache_find(heap, job->cache);
	uint64_t out = cache_objects_out(heap, job->cache.index);
	uint64_t slabs = 0;

	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		slabs += heap_pool(heap, job->cache.index, arena)->slabs;
	if (!out && cache_deferred_objects(heap, job->cache.index) &&
	    job_await_quarantine(heap, job, QUARANTINE_ROUNDS))
		return;
	/* The sweep spares a reserve and DMA slabs, which a destroy that fails must not cost. */
	if (!slabs || (!out && slabs_retire_all(heap, job->cache.index))) {
		alias_destroy(heap, job->cache);
		cache_destroy(heap, job->cache.index);
		job_finish(job, 0);
	} else if (out) {
		job_finish(job, fail(&job->failure, -EBUSY,
				     "the cache %s still has %lu object%s out: allocated, queued%s",
				     cache->record->name, out, out == 1 ? "" : "s",
				     cache->shared.flags & SHM_CACHE_DMA ? ", held or in quarantine"
									 : " or held"));
	} else if (!job->swept) {
		/* A slab may have been granted during the sweep, or hold a damaged object. */
		job->swept = true;
		job_await_sweep(heap, job);
	} else {
		job_finish(job, fail(&job->failure, -EBUSY,
				     "the cache %s is in use, or a CPU that slubd cannot reach "
				     "holds its objects",
				     cache->record->name));
	}
}
