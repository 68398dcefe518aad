#include "daemon/heap/scheduler.h"

#include "daemon/util/thread.h"

#include <errno.h>
#include <event2/event.h>

#define BUDGET_CAP (200 * MILLISECOND)
#define BUDGET_KEPT_FROM_REPORTS (80 * MILLISECOND)
/* Deaths within the first period share a sweep. The second applies once BURSTS_IN_A_ROW sweeps in a
 * row have each found several deaths. */
#define RECLAIM_PERIOD (40 * MILLISECOND)
#define BURST_RECLAIM_PERIOD (250 * MILLISECOND)
#define ROUTINE_PERIOD SECOND
#define LONGEST_PERIOD (600 * SECOND)
/* The loop's timers follow the coarse clock, so they can fire this early. */
#define TIMER_SLACK (4 * MILLISECOND)

enum {
	/* Each PART is a share of one CPU, as its reciprocal. The first fills the budget. The
	 * others set the pace of routine sweeps while the heap is in use and while it is idle. */
	BUDGET_PART = 30,
	BUSY_PART = 100,
	IDLE_PART = 1000,
	BURSTS_IN_A_ROW = 3,
};

static int64_t budget_now(struct scheduler *scheduler)
{
	return budget_refill(&scheduler->budget, BUDGET_PART, BUDGET_CAP);
}

/* A client at its limit or quota may use more of the budget than a report, but it too leaves some
 * for reclaims. */
bool scheduler_affords(struct scheduler *scheduler, const struct heap_job *job)
{
	int64_t kept = BUDGET_KEPT_FROM_REPORTS / (job->kind == HEAP_JOB_COUNT ? 1 : 2);

	return !scheduler->counted_at || budget_now(scheduler) > kept;
}

static bool job_is_attended(const struct heap_job *job)
{
	return !job->unattended;
}

/* Returns whether someone waits for the job, and the job cannot do without its sweep. */
static bool job_pays(const struct heap_job *job)
{
	return !job->unattended && job->kind != HEAP_JOB_COUNT && job->kind != HEAP_JOB_RECOUNT &&
	       !job_is_limited(job);
}

static bool any_job(const struct scheduler *scheduler, enum job_queue queue,
		    bool (*matches)(const struct heap_job *job))
{
	JOBS_FOREACH(job, scheduler->jobs, queue)
		if (matches(job))
			return true;
	return false;
}

static void timer_update(struct scheduler *scheduler)
{
	int64_t affordable_at = clock_now() - budget_now(scheduler) * BUDGET_PART;
	int64_t due = INT64_MAX;

	if (scheduler->running)
		return;
	if (any_job(scheduler, JOBS_NEXT_SWEEP, job_is_attended))
		due = 0;
	else if (scheduler->wanted || jobs_waiting(scheduler->jobs, JOBS_NEXT_SWEEP))
		due = MAX(scheduler->next_reclaim_at, affordable_at);
	else if (scheduler->routine_at)
		due = MAX(scheduler->routine_at, affordable_at);
	if (scheduler->quarantine_at)
		due = MIN(due,
			  MAX(scheduler->quarantine_at + TIMER_SLACK,
			      jobs_waiting(scheduler->jobs, JOBS_QUARANTINE) ? 0 : affordable_at));
	if (due != INT64_MAX)
		timer_set(scheduler->timer, due - clock_now());
}

void scheduler_want(struct scheduler *scheduler)
{
	scheduler->wanted = true;
	timer_update(scheduler);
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

void scheduler_await_sweep(struct scheduler *scheduler, struct heap_job *job)
{
	job_move(scheduler->jobs, job, JOBS_NEXT_SWEEP);
	timer_update(scheduler);
}

bool scheduler_await_quarantine(struct scheduler *scheduler, struct heap_job *job, int64_t longest)
{
	job->gives_up_at = job->gives_up_at ?: clock_now() + longest;
	if (scheduler->counted_at >= job->gives_up_at)
		return false;
	job_move(scheduler->jobs, job, JOBS_QUARANTINE);
	timer_update(scheduler);
	return true;
}

bool scheduler_begin(struct scheduler *scheduler)
{
	struct jobs *jobs = scheduler->jobs;

	jobs_move_all(jobs, JOBS_NEXT_SWEEP, &jobs->queues[JOBS_THIS_SWEEP]);
	scheduler->paid_for = any_job(scheduler, JOBS_THIS_SWEEP, job_pays);
	jobs_move_all(jobs, JOBS_QUARANTINE, &jobs->queues[JOBS_THIS_SWEEP]);
	scheduler->running = true;
	scheduler->active = false;
	scheduler->started_at = clock_now();
	if (scheduler->wanted || any_job(scheduler, JOBS_THIS_SWEEP, job_lacks_memory))
		scheduler->next_reclaim_at = scheduler->started_at + RECLAIM_PERIOD;
	scheduler->wanted = false;
	return any_job(scheduler, JOBS_THIS_SWEEP, job_is_attended);
}

void scheduler_end(struct scheduler *scheduler, const struct sweep_outcome *outcome)
{
	int64_t part = scheduler->active || outcome->changed ? BUSY_PART : IDLE_PART;
	int64_t period = MIN(MAX(outcome->cost * part, ROUTINE_PERIOD), LONGEST_PERIOD);

	if (any_job(scheduler, JOBS_THIS_SWEEP, job_lacks_memory))
		scheduler->pressed_at = clock_now();
	if (!scheduler->paid_for)
		scheduler->budget.left = budget_now(scheduler) - outcome->cost;
	scheduler->bursts = outcome->deaths > 1 ? scheduler->bursts + 1 : 0;
	if (scheduler->bursts >= BURSTS_IN_A_ROW)
		scheduler->next_reclaim_at = scheduler->started_at + BURST_RECLAIM_PERIOD;
	scheduler->routine_at = outcome->unsettled ? clock_now() + period : 0;
	scheduler->quarantine_at = outcome->quarantine_ends_at;
	scheduler->counted_at = scheduler->started_at;
	scheduler->last_cost = outcome->cost;
	scheduler->running = false;
	timer_update(scheduler);
}

int scheduler_init(struct scheduler *scheduler, struct jobs *jobs, struct event_base *events,
		   void (*start)(int fd, short what, void *context), void *context)
{
	*scheduler = (struct scheduler){ .jobs = jobs,
					 .timer = evtimer_new(events, start, context),
					 .budget = { BUDGET_CAP, clock_now() },
					 .pressed_at = INT64_MIN / 2 };
	return scheduler->timer ? 0 : -ENOMEM;
}
