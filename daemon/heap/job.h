/* The queues in which jobs wait. An outstanding job is always in exactly one. */
#pragma once

#include "daemon/heap/heap.h"
#include "shm/view.h"

TAILQ_HEAD(heap_job_queue, heap_job);

enum job_queue {
	JOBS_FRESH,
	JOBS_BACKING,	 /* growth that waits for pages */
	JOBS_NEXT_SWEEP, /* each needs a sweep that begins after it was queued */
	JOBS_THIS_SWEEP,
	JOBS_QUARANTINE, /* each joins every sweep until a quarantine has ended */
	JOBS_RELEASING,	 /* shrinks that wait for the kernel */
	JOB_QUEUES,
};

struct jobs {
	const struct shm_view *view;
	struct event *start;
	struct event *heartbeat;
	struct heap_job_queue queues[JOB_QUEUES];
};

/* NOLINTBEGIN(bugprone-macro-parentheses): `job` is the name of a new variable. */
#define JOBS_FOREACH(job, jobs, queue)                                        \
	for (struct heap_job *job = TAILQ_FIRST(&(jobs)->queues[queue]); job; \
	     job = TAILQ_NEXT(job, link))
/* NOLINTEND(bugprone-macro-parentheses) */

static inline bool jobs_waiting(const struct jobs *jobs, enum job_queue queue)
{
	return !TAILQ_EMPTY(&jobs->queues[queue]);
}

/* The event loop calls `start` when there are fresh jobs. */
int jobs_init(struct jobs *jobs, const struct shm_view *view, struct event_base *events,
	      void (*start)(int fd, short what, void *context), void *context);
/* Ends the unattended jobs with -ECANCELED. There must be no others. */
void jobs_deinit(struct jobs *jobs);

void job_move(struct jobs *jobs, struct heap_job *job, enum job_queue queue);
void jobs_move_all(struct jobs *jobs, enum job_queue from, struct heap_job_queue *to);
void job_finish(struct heap_job *job, int error);

/* Returns whether the job is a growth that a limit forbids, rather than a lack of memory. */
static inline bool job_is_limited(const struct heap_job *job)
{
	return job->kind == HEAP_JOB_GROW && job->grow.limited;
}

static inline bool job_lacks_memory(const struct heap_job *job)
{
	return job->kind == HEAP_JOB_GROW && !job->grow.limited;
}

/* Returns whether the job needs the cache's CPU lists drained and its empty slabs retired. */
static inline bool job_empties(const struct heap_job *job, uint32_t cache)
{
	if (job->kind == HEAP_JOB_SHRINK)
		return job->shrink.every_cache || job->cache.index == cache;
	return job->kind == HEAP_JOB_CACHE_DESTROY ? job->cache.index == cache
						   : job_lacks_memory(job);
}
