/* The queues in which jobs wait. An outstanding job is always in exactly one. */
#pragma once

#include "daemon/heap/heap.h"
#include "shm/view.h"

TAILQ_HEAD(heap_job_queue, heap_job);

enum job_queue {
	JOBS_FRESH,
	JOBS_BACKING,	 /* growth that waits for pages */
	JOBS_RECLAIMS,	 /* each waits until the clients that had ended have been reclaimed */
	JOBS_NEXT_SWEEP, /* each needs a sweep of caches that begins after it was queued */
	JOBS_THIS_SWEEP,
	JOBS_NEXT_AUDIT,
	JOBS_THIS_AUDIT,
	JOBS_QUARANTINE, /* each waits for a quarantine to end */
	JOBS_RELEASING,	 /* shrinks that wait for the kernel */
	JOB_QUEUES,
};

struct jobs {
	const struct shm_view *view;
	struct event *heartbeat;
	/* If a queue has an event, each job that enters the queue activates it. */
	struct event *events[JOB_QUEUES];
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

/* These two activate no event, and also take a private queue. */
void job_enqueue(struct heap_job *job, struct heap_job_queue *queue);
void jobs_move_all(struct jobs *jobs, enum job_queue from, struct heap_job_queue *to);

void job_finish(struct heap_job *job, int error);

/* Queues the job for the reclaim of every client that has ended by now. */
void job_await_reclaims(struct jobs *jobs, struct heap_job *job);

/* Queues the job for the end of the next quarantine, after which it goes through its stages again.
 * Returns false instead once it has waited for `longest` in all, so that a stream of deaths cannot
 * keep it for ever. */
bool job_await_quarantine(struct jobs *jobs, struct heap_job *job, int64_t longest);

static inline bool jobs_any(const struct jobs *jobs, enum job_queue queue,
			    bool (*matches)(const struct heap_job *job))
{
	JOBS_FOREACH(job, jobs, queue)
		if (matches(job))
			return true;
	return false;
}

static inline bool job_is_attended(const struct heap_job *job)
{
	return !job->unattended;
}

/* Returns whether the job is a growth that a lack of memory forbids, rather than a limit. */
static inline bool job_lacks_memory(const struct heap_job *job)
{
	return job->kind == HEAP_JOB_GROW && !job->grow.limited;
}

/* Returns whether the job needs the cache's CPU lists drained and its empty slabs retired. With
 * SHM_MAX_CACHES, it asks that of every cache. */
static inline bool job_empties(const struct heap_job *job, uint32_t cache)
{
	if (job->kind == HEAP_JOB_SHRINK)
		return job->shrink.every_cache || job->cache.index == cache;
	return job_lacks_memory(job) ||
	       ((job->kind == HEAP_JOB_CACHE_DESTROY || job->kind == HEAP_JOB_GROW) &&
		job->cache.index == cache);
}
