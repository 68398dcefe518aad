/* Takes each job to its next step when what it waits for has happened. */
#include "daemon/heap/state.h"

typedef void job_step(struct heap *heap, struct heap_job *job);

/* A program's account can be too high only while the scheduler has doubts. */
static void count_continue(struct heap *heap, struct heap_job *job)
{
	struct scheduler *scheduler = &heap->scheduler;

	if (job->stage == JOB_BEGUN) {
		job_await_reclaims(&heap->jobs, job);
	} else if (job->stage != JOB_AUDITED &&
		   (job->kind == HEAP_JOB_CHECK ||
		    (scheduler_affords(scheduler) &&
		     (job->kind == HEAP_JOB_COUNT || scheduler_has_doubts(scheduler))))) {
		scheduler_await_audit(scheduler, job);
	} else {
		if (job->kind == HEAP_JOB_CHECK)
			findings_copy(&job->findings, &heap->auditor.check.findings);
		job_finish(job, 0);
	}
}

static const struct {
	job_step *start;
	job_step *resume;
} steps[] = {
	[HEAP_JOB_GROW] = { grow_start, grow_continue },
	[HEAP_JOB_COUNT] = { count_continue, count_continue },
	[HEAP_JOB_RECOUNT] = { count_continue, count_continue },
	[HEAP_JOB_CHECK] = { count_continue, count_continue },
	[HEAP_JOB_SHRINK] = { shrink_start, shrink_continue },
	[HEAP_JOB_CACHE_DESTROY] = { destroy_continue, destroy_continue },
};

static void job_start(struct heap *heap, struct heap_job *job)
{
	steps[job->kind].start(heap, job);
}

static void job_resume(struct heap *heap, struct heap_job *job)
{
	steps[job->kind].resume(heap, job);
}

/* Runs a step of each job in `queue`. The jobs move to a private queue first, since a job's `done`
 * may cancel or submit any other. */
static void jobs_step(struct heap *heap, struct heap_job_queue *queue, job_step *step)
{
	struct heap_job_queue batch = TAILQ_HEAD_INITIALIZER(batch);

	while (!TAILQ_EMPTY(queue))
		job_enqueue(TAILQ_FIRST(queue), &batch);
	while (!TAILQ_EMPTY(&batch))
		step(heap, TAILQ_FIRST(&batch));
	heap->arenas.wanted = jobs_waiting(&heap->jobs, JOBS_BACKING);
}

void heap_submit(struct heap *heap, struct heap_job *job)
{
	job_move(&heap->jobs, job, JOBS_FRESH);
}

void jobs_start(int fd, short what, void *context)
{
	struct heap *heap = context;

	(void)fd, (void)what;
	jobs_step(heap, &heap->jobs.queues[JOBS_FRESH], job_start);
}

void jobs_resume(struct heap *heap, struct heap_job_queue *queue, enum heap_job_stage stage)
{
	for (struct heap_job *job = TAILQ_FIRST(queue); job; job = TAILQ_NEXT(job, link))
		job->stage = stage;
	jobs_step(heap, queue, job_resume);
}

void jobs_progressed(void *context, struct arena *failed)
{
	struct heap *heap = context;

	if (jobs_waiting(&heap->jobs, JOBS_BACKING) || jobs_waiting(&heap->jobs, JOBS_RELEASING))
		view_note_progress(&heap->storage.view);
	JOBS_FOREACH(job, &heap->jobs, JOBS_BACKING)
		job->grow.starved_arenas |= failed ? bit64(failed->index) : 0;
	jobs_step(heap, &heap->jobs.queues[JOBS_BACKING], job_resume);
	jobs_step(heap, &heap->jobs.queues[JOBS_RELEASING], shrink_finish);
}
