#include "daemon/heap/scheduler.h"

#include "daemon/util/thread.h"
#include <event2/event.h>

#define BUDGET_CAP (120 * MILLISECOND)
#define ROUTINE_PERIOD SECOND
#define LONGEST_PERIOD (600 * SECOND)

enum {
	/* Each PART is a share of one CPU, as its reciprocal. The first fills the budget. The
	 * others set the pace of routine audits while the heap is in use and while it is idle. */
	BUDGET_PART = 30,
	BUSY_PART = 100,
	IDLE_PART = 1000,
};

static int64_t budget_now(struct scheduler *scheduler)
{
	return budget_refill(&scheduler->budget, BUDGET_PART, BUDGET_CAP);
}

bool scheduler_affords(struct scheduler *scheduler)
{
	return !scheduler->counted_at || budget_now(scheduler) > 0;
}

/* Returns whether someone waits for the job, and the job cannot do without its audit. */
static bool job_pays(const struct heap_job *job)
{
	if (job->kind == HEAP_JOB_GROW)
		return job_is_attended(job) && job_lacks_memory(job);
	return job->kind != HEAP_JOB_COUNT && job->kind != HEAP_JOB_RECOUNT;
}

static void timer_update(struct scheduler *scheduler)
{
	int64_t affordable_in = -budget_now(scheduler) * BUDGET_PART;

	if (scheduler->running)
		return;
	if (jobs_any(scheduler->jobs, JOBS_NEXT_AUDIT, job_is_attended))
		timer_set(scheduler->timer, 0);
	else if (scheduler->wanted || jobs_waiting(scheduler->jobs, JOBS_NEXT_AUDIT))
		timer_set(scheduler->timer, affordable_in);
	else if (scheduler->routine_at)
		timer_set(scheduler->timer,
			  MAX(scheduler->routine_at - clock_now(), affordable_in));
}

void scheduler_want(struct scheduler *scheduler)
{
	scheduler->wanted = true;
	timer_update(scheduler);
}

void scheduler_hurry(struct scheduler *scheduler)
{
	if (!scheduler->running)
		event_active(scheduler->timer, 0, 0);
}

void scheduler_note_activity(struct scheduler *scheduler)
{
	int64_t due = clock_now() + MAX(scheduler->last_cost * BUSY_PART, ROUTINE_PERIOD);

	scheduler->active = true;
	if (scheduler->routine_at && scheduler->routine_at <= due)
		return;
	scheduler->routine_at = due;
	timer_update(scheduler);
}

void scheduler_note_doubt(struct scheduler *scheduler)
{
	scheduler->doubted_at = clock_now();
	scheduler_note_activity(scheduler);
}

void scheduler_await_audit(struct scheduler *scheduler, struct heap_job *job)
{
	job_move(scheduler->jobs, job, JOBS_NEXT_AUDIT);
	timer_update(scheduler);
}

void scheduler_begin(struct scheduler *scheduler)
{
	struct jobs *jobs = scheduler->jobs;

	jobs_move_all(jobs, JOBS_NEXT_AUDIT, &jobs->queues[JOBS_THIS_AUDIT]);
	scheduler->paid_for = jobs_any(jobs, JOBS_THIS_AUDIT, job_pays);
	scheduler->running = true;
	scheduler->active = false;
	scheduler->wanted = false;
	scheduler->started_at = clock_now();
}

void scheduler_end(struct scheduler *scheduler, const struct audit_outcome *outcome)
{
	int64_t part = scheduler->active || outcome->changed ? BUSY_PART : IDLE_PART;
	int64_t period = MIN(MAX(outcome->cost * part, ROUTINE_PERIOD), LONGEST_PERIOD);

	if (!scheduler->paid_for)
		scheduler->budget.left = budget_now(scheduler) - outcome->cost;
	scheduler->routine_at = outcome->unsettled || scheduler->active ? clock_now() + period : 0;
	scheduler->counted_at = scheduler->started_at;
	scheduler->last_cost = outcome->cost;
	scheduler->running = false;
	timer_update(scheduler);
}

void scheduler_init(struct scheduler *scheduler, struct jobs *jobs, struct event *timer)
{
	*scheduler = (struct scheduler){ .jobs = jobs,
					 .timer = timer,
					 .budget = { BUDGET_CAP, clock_now() } };
}
