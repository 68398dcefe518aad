/* Decides when an audit runs. It sees the waiting jobs and the outcome of each audit, and nothing
 * else of the heap.
 *
 * An audit costs more the larger the heap is. So it is charged to a budget of CPU time, which fills
 * at a fixed rate up to a cap, unless a job cannot do without it. */
#pragma once

#include "base/clock.h"
#include "daemon/heap/job.h"

struct audit_outcome {
	int64_t cost;	/* in CPU time */
	bool changed;	/* some pool was used since the audit before */
	bool unsettled; /* clients, CPU lists or empty slabs remain, so later audits have work */
};

struct scheduler {
	struct jobs *jobs;
	struct event *timer;
	struct budget budget;
	bool wanted;	    /* an audit awaits the budget */
	int64_t routine_at; /* when the next audit is due anyway, or 0 for never */
	int64_t doubted_at; /* when something last happened that only an audit can fully mend */
	bool active;	    /* the heap was used since the latest audit began */
	bool running;
	bool paid_for; /* a job needs the running audit, so the budget is not charged */
	int64_t started_at;
	int64_t counted_at; /* when the last audit that has ended began, or 0 */
	int64_t last_cost;
};

/* The scheduler sets `timer` for the time when an audit is due. */
void scheduler_init(struct scheduler *scheduler, struct jobs *jobs, struct event *timer);

/* Asks for an audit as soon as the budget allows. */
void scheduler_want(struct scheduler *scheduler);

/* Asks for an audit now, unless one is running. */
void scheduler_hurry(struct scheduler *scheduler);

/* Notes that the heap is in use, which makes routine audits more frequent. */
void scheduler_note_activity(struct scheduler *scheduler);

/* Notes that something may be wrong that no hint leads to, as after a kill. */
void scheduler_note_doubt(struct scheduler *scheduler);

static inline bool scheduler_has_doubts(const struct scheduler *scheduler)
{
	return scheduler->doubted_at > scheduler->counted_at;
}

/* Returns whether the budget allows an audit for a job that could do without one. */
bool scheduler_affords(struct scheduler *scheduler);

void scheduler_await_audit(struct scheduler *scheduler, struct heap_job *job);

/* Moves the jobs that this audit will serve to JOBS_THIS_AUDIT. */
void scheduler_begin(struct scheduler *scheduler);

/* Charges the audit and schedules the next. */
void scheduler_end(struct scheduler *scheduler, const struct audit_outcome *outcome);
