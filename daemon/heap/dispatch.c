/* Takes each job to its next step when what it waits for has happened. */
#include "daemon/heap/state.h"

typedef void job_step(struct heap *heap, struct heap_job *job);

static void count_start(struct heap *heap, struct heap_job *job)
{
	if (job->kind == HEAP_JOB_CHECK || scheduler_affords(&heap->scheduler, job))
		scheduler_await_sweep(&heap->scheduler, job);
	else
		job_finish(job, 0);
}

static void count_finish(struct heap *heap, struct heap_job *job)
{
	if (job->kind == HEAP_JOB_CHECK)
		findings_copy(&job->findings, &heap->sweeper.check.findings);
	job_finish(job, 0);
}

static void grow_swept(struct heap *heap, struct heap_job *job)
{
	job->swept = true;
	grow_continue(heap, job);
}

static const struct {
	job_step *start;
	job_step *swept;
} steps[] = {
	[HEAP_JOB_GROW] = { grow_start, grow_swept },
	[HEAP_JOB_COUNT] = { count_start, count_finish },
	[HEAP_JOB_RECOUNT] = { count_start, count_finish },
	[HEAP_JOB_CHECK] = { count_start, count_finish },
	[HEAP_JOB_SHRINK] = { shrink_start, shrink_continue },
	[HEAP_JOB_CACHE_DESTROY] = { destroy_start, destroy_continue },
};

/* Runs the next step of each job in `queue`. The jobs move to a private queue first, since a job's
 * `done` may cancel or submit any other. */
static void jobs_step(struct heap *heap, enum job_queue queue)
{
	struct heap_job_queue batch = TAILQ_HEAD_INITIALIZER(batch);

	jobs_move_all(&heap->jobs, queue, &batch);
	for (struct heap_job *job; (job = TAILQ_FIRST(&batch));) {
		if (queue == JOBS_FRESH)
			steps[job->kind].start(heap, job);
		else if (queue == JOBS_THIS_SWEEP)
			steps[job->kind].swept(heap, job);
		else if (queue == JOBS_BACKING)
			grow_continue(heap, job);
		else
			shrink_finish(heap, job);
	}
	heap->arenas.wanted = jobs_waiting(&heap->jobs, JOBS_BACKING);
}

void heap_submit(struct heap *heap, struct heap_job *job)
{
	job_move(&heap->jobs, job, JOBS_FRESH);
}

void jobs_start(int fd, short what, void *heap)
{
	(void)fd, (void)what;
	jobs_step(heap, JOBS_FRESH);
}

void jobs_swept(struct heap *heap)
{
	jobs_step(heap, JOBS_THIS_SWEEP);
}

void jobs_progressed(void *context, struct arena *failed)
{
	struct heap *heap = context;

	if (jobs_waiting(&heap->jobs, JOBS_BACKING) || jobs_waiting(&heap->jobs, JOBS_RELEASING))
		view_note_progress(&heap->storage.view);
	JOBS_FOREACH(job, &heap->jobs, JOBS_BACKING)
		job->grow.starved_arenas |= failed ? bit64(failed->index) : 0;
	jobs_step(heap, JOBS_BACKING);
	jobs_step(heap, JOBS_RELEASING);
}
