/* Decides when a sweep runs. It sees the waiting jobs and the outcome of each sweep, and nothing
 * else of the heap.
 *
 * A sweep is charged to a budget of CPU time, which fills at a fixed rate up to a cap, unless a job
 * cannot do without that sweep. Reports leave a part of the budget untouched, so that polling them
 * cannot delay a reclaim. */
#pragma once

#include "base/bitmap.h"
#include "base/clock.h"
#include "daemon/heap/job.h"

struct sweep_outcome {
	int64_t cost;		    /* in CPU time */
	int64_t quarantine_ends_at; /* the earliest end of a quarantine, or 0 */
	uint32_t deaths;
	bool changed;	/* some pool was used since the sweep before */
	bool unsettled; /* clients, CPU lists or empty slabs remain, so later sweeps have work */
};

struct scheduler {
	struct jobs *jobs;
	struct event *timer;
	struct budget budget;
	bool wanted;					    /* a reclaim awaits the budget */
	uint64_t stale_lists[BITMAP_WORDS(SHM_MAX_CACHES)]; /* the next sweep drains these caches */
	int64_t routine_at;	 /* when the next sweep is due anyway, or 0 for never */
	int64_t quarantine_at;	 /* when the next quarantine ends, or 0 */
	int64_t next_reclaim_at; /* the earliest start of a sweep that nobody waits for */
	int64_t pressed_at;	 /* when a sweep last ran for lack of memory */
	uint32_t bursts;	 /* the sweeps in a row that each found several deaths */
	bool active;		 /* the heap was used since the latest sweep began */

	bool running;
	bool paid_for; /* a job needs the running sweep, so the budget is not charged */
	int64_t started_at;
	int64_t counted_at; /* when the last sweep that has ended began, or 0 */
	int64_t last_cost;
};

/* The event loop calls `start` when a sweep is due. `start` must call scheduler_begin(). */
int scheduler_init(struct scheduler *scheduler, struct jobs *jobs, struct event_base *events,
		   void (*start)(int fd, short what, void *context), void *context);

/* Asks for a sweep because something needs reclaiming. */
void scheduler_want(struct scheduler *scheduler);
/* Notes that the heap is in use, which makes routine sweeps more frequent. */
void scheduler_note_activity(struct scheduler *scheduler);

/* Returns whether the budget allows a sweep for a job that could do without one. */
bool scheduler_affords(struct scheduler *scheduler, const struct heap_job *job);
void scheduler_await_sweep(struct scheduler *scheduler, struct heap_job *job);
/* Leaves the job waiting for the sweep that ends the next quarantine. Returns false instead once it
 * has waited for `longest` in all, so that a stream of deaths cannot keep it for ever. */
bool scheduler_await_quarantine(struct scheduler *scheduler, struct heap_job *job, int64_t longest);

/* Moves the jobs that this sweep will serve to JOBS_THIS_SWEEP. Returns whether anyone waits for
 * one of them, in which case the sweep must find every death up to now. */
bool scheduler_begin(struct scheduler *scheduler);
/* Charges the sweep and schedules the next. The caller resumes the jobs of JOBS_THIS_SWEEP only
 * afterwards, since this looks at them. */
void scheduler_end(struct scheduler *scheduler, const struct sweep_outcome *outcome);
