#include "daemon/heap/job.h"

#include "base/clock.h"
#include "daemon/util/thread.h"

#include <errno.h>
#include <event2/event.h>

#define HEARTBEAT_PERIOD (5 * MILLISECOND)

void heap_cancel(struct heap_job *job)
{
	if (job->queue)
		TAILQ_REMOVE(job->queue, job, link);
	job->queue = NULL;
}

void job_enqueue(struct heap_job *job, struct heap_job_queue *queue)
{
	heap_cancel(job);
	TAILQ_INSERT_TAIL(queue, job, link);
	job->queue = queue;
}

void job_move(struct jobs *jobs, struct heap_job *job, enum job_queue queue)
{
	job_enqueue(job, &jobs->queues[queue]);
	if (jobs->events[queue])
		event_active(jobs->events[queue], 0, 0);
	if (queue >= JOBS_RECLAIMS && queue <= JOBS_QUARANTINE && !job->unattended &&
	    !evtimer_pending(jobs->heartbeat, NULL))
		timer_set(jobs->heartbeat, HEARTBEAT_PERIOD);
}

void jobs_move_all(struct jobs *jobs, enum job_queue from, struct heap_job_queue *to)
{
	while (jobs_waiting(jobs, from))
		job_enqueue(TAILQ_FIRST(&jobs->queues[from]), to);
}

void job_await_reclaims(struct jobs *jobs, struct heap_job *job)
{
	job->looked_at = 0;
	job_move(jobs, job, JOBS_RECLAIMS);
}

bool job_await_quarantine(struct jobs *jobs, struct heap_job *job, int64_t longest)
{
	job->gives_up_at = job->gives_up_at ?: clock_now() + longest;
	if (job->looked_at >= job->gives_up_at)
		return false;
	job_move(jobs, job, JOBS_QUARANTINE);
	return true;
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
	const struct jobs *jobs = context;

	(void)fd, (void)what;
	for (enum job_queue queue = JOBS_RECLAIMS; queue <= JOBS_QUARANTINE; queue++) {
		if (jobs_waiting(jobs, queue)) {
			view_note_progress(jobs->view);
			timer_set(jobs->heartbeat, HEARTBEAT_PERIOD);
			return;
		}
	}
}

int jobs_init(struct jobs *jobs, const struct shm_view *view, struct event_base *events,
	      void (*start)(int fd, short what, void *context), void *context)
{
	for (unsigned queue = 0; queue < JOB_QUEUES; queue++)
		TAILQ_INIT(&jobs->queues[queue]);
	jobs->view = view;
	jobs->events[JOBS_FRESH] = evtimer_new(events, start, context);
	jobs->heartbeat = evtimer_new(events, heartbeat, jobs);
	return jobs->events[JOBS_FRESH] && jobs->heartbeat ? 0 : -ENOMEM;
}

void jobs_deinit(struct jobs *jobs)
{
	for (unsigned queue = 0; queue < JOB_QUEUES; queue++)
		for (struct heap_job *job = TAILQ_FIRST(&jobs->queues[queue]), *next; job;
		     job = next) {
			next = TAILQ_NEXT(job, link);
			if (job->unattended)
				job_finish(job, -ECANCELED);
		}
	timer_free(jobs->events[JOBS_FRESH]);
	timer_free(jobs->heartbeat);
}
