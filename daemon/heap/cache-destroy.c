/* The job of destroying a cache or an alias. */
#include "daemon/heap/state.h"
#include "daemon/heap/sweep/quarantine.h"

#include <errno.h>

uint64_t cache_objects_out(const struct slabs *slabs, uint32_t cache)
{
	return cache_sum(slabs, cache, counts.active_objects) +
	       cache_sum(slabs, cache, counts.quarantined_objects);
}

/* Finishes the job and returns true, unless a cache must be emptied first. Each step calls this
 * again, since aliases may come and go while the job waits. */
static bool destroy_is_settled(struct heap *heap, struct heap_job *job)
{
	int error = 0;

	/* A missing cache is no error, since this request may be a repeat of the one that destroyed
	 * it. */
	if (!cache_find(&heap->slabs, job->cache))
		error = 0;
	else if (job->cache.alias && !alias_is_last(&heap->slabs, job->cache))
		alias_destroy(&heap->slabs, job->cache);
	else if (job->cache.index <= heap->slabs.caches.class_count)
		error = fail(&job->failure, -EINVAL, "a general cache cannot be destroyed");
	else if (!job->cache.alias && aliases_of(&heap->slabs, job->cache.index))
		error = fail(&job->failure, -EBUSY,
			     "the cache serves the merged ones that slubctl aliases lists; it goes "
			     "with the last of them");
	else
		return false;
	job_finish(job, error);
	return true;
}

/* Returns whether the job has been queued for something that may yet empty the cache. */
static bool destroy_waits(struct heap *heap, struct heap_job *job)
{
	const struct slabs *slabs = &heap->slabs;
	uint32_t index = job->cache.index;

	if (job->stage == JOB_BEGUN)
		job_await_reclaims(&heap->jobs, job);
	else if (job->stage == JOB_RECLAIMED)
		job_move(&heap->jobs, job, JOBS_NEXT_SWEEP);
	else if (job->stage == JOB_SWEPT && cache_sum(slabs, index, counts.ownerless_objects) &&
		 scheduler_has_doubts(&heap->scheduler))
		scheduler_await_audit(&heap->scheduler, job);
	else
		return !cache_objects_out(slabs, index) &&
		       cache_sum(slabs, index, counts.deferred_objects) &&
		       job_await_quarantine(&heap->jobs, job,
					    QUARANTINE_ROUNDS *
						    quarantine_length(&heap->storage.settings));
	return true;
}

void destroy_continue(struct heap *heap, struct heap_job *job)
{
	if (destroy_is_settled(heap, job) || destroy_waits(heap, job))
		return;

	const struct cache *cache = cache_find(&heap->slabs, job->cache);
	uint64_t out = cache_objects_out(&heap->slabs, job->cache.index);
	uint64_t slabs = cache_sum(&heap->slabs, job->cache.index, slabs);

	/* Trimming spares DMA slabs and those of a reserve, so that a destroy that fails loses none
	 * of them. They are retired here, all or none. */
	if (!slabs || (!out && slabs_retire_all(&heap->slabs, job->cache.index))) {
		alias_destroy(&heap->slabs, job->cache);
		cache_destroy(&heap->slabs, job->cache.index);
		job_finish(job, 0);
	} else if (out) {
		job_finish(job, fail(&job->failure, -EBUSY,
				     "the cache %s still has %lu object%s out: allocated, queued%s",
				     cache->record->name, out, out == 1 ? "" : "s",
				     cache->shared.flags & SHM_CACHE_DMA ? ", held or in quarantine"
									 : " or held"));
	} else if (!job->repeats) {
		/* A second sweep covers slabs that were granted during the first, and frees damaged
		 * objects. */
		job->repeats = true;
		job_move(&heap->jobs, job, JOBS_NEXT_SWEEP);
	} else {
		job_finish(job, fail(&job->failure, -EBUSY,
				     "the cache %s is in use, or a CPU that slubd cannot reach "
				     "holds its objects",
				     cache->record->name));
	}
}
