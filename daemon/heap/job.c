#include "daemon/heap/destroy.h"
#include "daemon/heap/grow.h"
#include "daemon/heap/state.h"
#include "daemon/heap/sweep/quarantine.h"

#include <errno.h>
#include <event2/event.h>

#define HEARTBEAT_PERIOD (5 * MILLISECOND)

enum {
	/* A shrink does not wait for a longer quarantine, which slubctl's timeout might not allow.
	 */
	LONGEST_SHRINK_WAIT_MS = 10000,
};

void heap_cancel(struct heap_job *job)
{
	if (job->queue)
		TAILQ_REMOVE(job->queue, job, link);
	job->queue = NULL;
}

void job_move(struct heap_job *job, struct heap_job_queue *queue)
{
	heap_cancel(job);
	TAILQ_INSERT_TAIL(queue, job, link);
	job->queue = queue;
}

void job_finish(struct heap_job *job, int error)
{
	heap_cancel(job);
	job->error = error;
	job->done(job);
}

/* Keeps clients from timing out while their jobs wait for a sweep, however long that takes. */
static void heartbeat(int fd, short what, void *context)
{
	struct heap *heap = context;
	const struct jobs *jobs = &heap->jobs;

	(void)fd, (void)what;
	if (TAILQ_EMPTY(&jobs->next_sweep) && TAILQ_EMPTY(&jobs->this_sweep) &&
	    TAILQ_EMPTY(&jobs->quarantine))
		return;
	view_note_progress(&heap->view);
	timer_set(jobs->heartbeat, HEARTBEAT_PERIOD);
}

void job_await(struct heap *heap, struct heap_job *job, struct heap_job_queue *queue)
{
	job_move(job, queue);
	if (!job->unattended && !evtimer_pending(heap->jobs.heartbeat, NULL))
		timer_set(heap->jobs.heartbeat, HEARTBEAT_PERIOD);
	cycle_schedule(heap);
}

void job_await_sweep(struct heap *heap, struct heap_job *job)
{
	job_await(heap, job, &heap->jobs.next_sweep);
}

/* `step` must move or finish the job. A `done` may cancel or submit any other meanwhile. */
static void jobs_step(struct heap *heap, struct heap_job_queue *queue,
		      void (*step)(struct heap *heap, struct heap_job *job))
{
	struct heap_job_queue batch = TAILQ_HEAD_INITIALIZER(batch);

	while (!TAILQ_EMPTY(queue))
		job_move(TAILQ_FIRST(queue), &batch);
	while (!TAILQ_EMPTY(&batch))
		step(heap, TAILQ_FIRST(&batch));
	heap->arenas.wanted = !TAILQ_EMPTY(&heap->jobs.backing);
}

static void job_start(struct heap *heap, struct heap_job *job)
{
	if (job->kind == HEAP_JOB_GROW)
		grow_start(heap, job);
	else if (job->kind == HEAP_JOB_CACHE_DESTROY)
		destroy_start(heap, job);
	else if ((job->kind == HEAP_JOB_COUNT || job->kind == HEAP_JOB_RECOUNT) &&
		 !cycle_affords(heap, job))
		job_finish(job, 0);
	else if (job->kind == HEAP_JOB_SHRINK && !job->shrink.every_cache &&
		 !cache_find(heap, job->cache))
		job_finish(job, fail_no_cache(&job->failure));
	else
		job_await_sweep(heap, job);
}

static void jobs_start(int fd, short what, void *context)
{
	struct heap *heap = context;

	(void)fd, (void)what;
	jobs_step(heap, &heap->jobs.fresh, job_start);
}

void heap_submit(struct heap *heap, struct heap_job *job)
{
	job_move(job, &heap->jobs.fresh);
	event_active(heap->jobs.start, 0, 0);
}

static void shrink_finish(struct heap *heap, struct heap_job *job)
{
	if (arenas_releasing(&heap->arenas)) {
		job_move(job, &heap->jobs.releasing);
		return;
	}
	job->shrunk.released_bytes = heap->arenas.released_bytes - job->shrunk.released_bytes;
	job_finish(job, 0);
}

/* Reports call deferred objects free, so users expect a shrink to give their memory back. */
static bool shrink_awaits_quarantine(struct heap *heap, struct heap_job *job)
{
	if (heap->settings.quarantine_ms > LONGEST_SHRINK_WAIT_MS)
		return false;
	for (uint32_t cache = 0; cache < heap->caches.count; cache++)
		if (job_empties(job, cache) && cache_deferred_objects(heap, cache))
			return job_await_quarantine(heap, job, 1);
	return false;
}

static void shrink_release(struct heap *heap, struct heap_job *job)
{
	job->shrunk.slabs += heap->cycle.retired_slabs;
	job->shrunk.slab_bytes += heap->cycle.retired_bytes;
	job->shrunk.unreachable_cpus = heap->cycle.unreachable_cpus;
	if (shrink_awaits_quarantine(heap, job))
		return;
	if (!job->shrink.every_cache) {
		job_finish(job, 0);
		return;
	}
	job->shrunk.released_bytes = heap->arenas.released_bytes;
	arenas_release_now(&heap->arenas, job->shrink.release);
	shrink_finish(heap, job);
}

static void job_swept(struct heap *heap, struct heap_job *job)
{
	switch (job->kind) {
	case HEAP_JOB_GROW:
		job->swept = true;
		grow_continue(heap, job);
		break;
	case HEAP_JOB_CACHE_DESTROY:
		destroy_continue(heap, job);
		break;
	case HEAP_JOB_SHRINK:
		shrink_release(heap, job);
		break;
	case HEAP_JOB_CHECK:
		findings_copy(&job->findings, &heap->cycle.check.findings);
		job_finish(job, 0);
		break;
	case HEAP_JOB_COUNT:
	case HEAP_JOB_RECOUNT:
		job_finish(job, 0);
		break;
	}
}

void jobs_swept(struct heap *heap)
{
	jobs_step(heap, &heap->jobs.this_sweep, job_swept);
}

void jobs_progressed(void *context, struct arena *failed)
{
	struct heap *heap = context;
	struct heap_job *job;

	if (!TAILQ_EMPTY(&heap->jobs.backing) || !TAILQ_EMPTY(&heap->jobs.releasing))
		view_note_progress(&heap->view);
	TAILQ_FOREACH(job, &heap->jobs.backing, link)
		job->starved_arenas |= failed ? bit64(failed->index) : 0;
	jobs_step(heap, &heap->jobs.backing, grow_continue);
	jobs_step(heap, &heap->jobs.releasing, shrink_finish);
}

int jobs_init(struct heap *heap)
{
	struct jobs *jobs = &heap->jobs;

	TAILQ_INIT(&jobs->fresh);
	TAILQ_INIT(&jobs->backing);
	TAILQ_INIT(&jobs->next_sweep);
	TAILQ_INIT(&jobs->this_sweep);
	TAILQ_INIT(&jobs->quarantine);
	TAILQ_INIT(&jobs->releasing);
	jobs->start = evtimer_new(heap->events, jobs_start, heap);
	jobs->heartbeat = evtimer_new(heap->events, heartbeat, heap);
	return jobs->start && jobs->heartbeat ? 0 : -ENOMEM;
}

void jobs_deinit(struct jobs *jobs)
{
	timer_free(jobs->start);
	timer_free(jobs->heartbeat);
}
