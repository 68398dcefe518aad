/* The job of shrinking. Empty slabs are retired after the job's sweep (trim.c), and a shrink of
 * every cache then returns the free blocks to the kernel. */
#include "daemon/heap/state.h"
#include "daemon/heap/sweep/quarantine.h"

enum {
	/* A shrink does not wait for a longer quarantine, since slubctl might time out first. */
	LONGEST_WAIT_MS = 10000,
};

/* The job counts what is retired while it runs. */
void shrink_start(struct heap *heap, struct heap_job *job)
{
	job->shrink.slabs = heap->retired_slabs;
	job->shrink.slab_bytes = heap->retired_bytes;
	if (job->shrink.every_cache || cache_find(&heap->slabs, job->cache))
		job_await_reclaims(&heap->jobs, job);
	else
		job_finish(job, fail_no_cache(&job->failure));
}

/* Reports call deferred objects free, so users expect a shrink to give their memory back. */
static bool shrink_awaits_quarantine(struct heap *heap, struct heap_job *job)
{
	const struct heap_settings *settings = &heap->storage.settings;

	if (settings->quarantine_ms > LONGEST_WAIT_MS)
		return false;
	for (uint32_t cache = 0; cache < heap->slabs.caches.count; cache++)
		if (job_empties(job, cache) &&
		    cache_sum(&heap->slabs, cache, counts.deferred_objects))
			return job_await_quarantine(&heap->jobs, job, quarantine_length(settings));
	return false;
}

void shrink_continue(struct heap *heap, struct heap_job *job)
{
	if (job->stage == JOB_RECLAIMED) {
		if (job->shrink.every_cache)
			scheduler_await_audit(&heap->scheduler, job);
		else
			job_move(&heap->jobs, job, JOBS_NEXT_SWEEP);
		return;
	}
	if (shrink_awaits_quarantine(heap, job))
		return;
	job->shrink.slabs = heap->retired_slabs - job->shrink.slabs;
	job->shrink.slab_bytes = heap->retired_bytes - job->shrink.slab_bytes;
	job->shrink.unreachable_cpus = heap->unreachable_cpus;
	if (!job->shrink.every_cache) {
		job_finish(job, 0);
		return;
	}
	job->shrink.released_bytes = heap->arenas.released_bytes;
	arenas_release_now(&heap->arenas, job->shrink.release);
	shrink_finish(heap, job);
}

void shrink_finish(struct heap *heap, struct heap_job *job)
{
	if (arenas_releasing(&heap->arenas)) {
		job_move(&heap->jobs, job, JOBS_RELEASING);
		return;
	}
	job->shrink.released_bytes = heap->arenas.released_bytes - job->shrink.released_bytes;
	job_finish(job, 0);
}
