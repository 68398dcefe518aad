#include "base/clock.h"
#include "daemon/heap/registry/quota.h"
#include "daemon/heap/slab/reserve.h"
#include "daemon/heap/state.h"
#include "daemon/heap/surplus.h"

#include <errno.h>
#include <event2/event.h>
#include <string.h>

#define BUDGET_CAP (200 * MILLISECOND)
#define BUDGET_KEPT_FROM_REPORTS (80 * MILLISECOND)
#define WAKING_COST (50 * MICROSECOND) /* of the thread and the loop, which no clock here sees */
#define SLICE (2 * MILLISECOND)
/* Deaths in a row share a sweep, and more of them do while they keep coming in crowds. */
#define RECLAIM_PERIOD (40 * MILLISECOND)
#define CROWDED_RECLAIM_PERIOD (250 * MILLISECOND)
#define ROUTINE_PERIOD SECOND
#define LONGEST_PERIOD (600 * SECOND)
/* The loop's timers follow the coarse clock, so they can fire this early. */
#define TIMER_SLACK (4 * MILLISECOND)

enum {
	/* One part in so many of a CPU: for the budget, and for routine sweeps of a heap that is in
	 * use and of one that is not. */
	BUDGET_PART = 30,
	BUSY_PART = 100,
	IDLE_PART = 1000,
	CROWDS_IN_A_ROW = 3,
};

static int64_t budget_now(struct cycle *cycle)
{
	int64_t now = clock_now();

	cycle->budget = MIN(cycle->budget + (now - cycle->budget_at) / BUDGET_PART, BUDGET_CAP);
	cycle->budget_at = now;
	return cycle->budget;
}

/* A client at a limit gets a sweep before a report does, but cannot delay a reclaim either. */
bool cycle_affords(struct heap *heap, const struct heap_job *job)
{
	int64_t kept = BUDGET_KEPT_FROM_REPORTS / (job->kind == HEAP_JOB_COUNT ? 1 : 2);

	return !heap->cycle.counted_at || budget_now(&heap->cycle) > kept;
}

static bool job_is_budgeted(const struct heap_job *job)
{
	return job->kind == HEAP_JOB_COUNT || job->kind == HEAP_JOB_RECOUNT || job->limited;
}

static bool job_lacks_memory(const struct heap_job *job)
{
	return job->kind == HEAP_JOB_GROW && !job->limited;
}

static bool someone_waits(const struct heap_job_queue *queue, bool budgeted_too)
{
	const struct heap_job *job;

	TAILQ_FOREACH(job, queue, link)
		if (!job->unattended && (budgeted_too || !job_is_budgeted(job)))
			return true;
	return false;
}

static bool memory_is_short(const struct heap *heap)
{
	const struct heap_job *job;

	TAILQ_FOREACH(job, &heap->jobs.this_sweep, link)
		if (job_lacks_memory(job))
			return true;
	return false;
}

static bool job_waits(const struct heap *heap, enum heap_job_kind kind)
{
	const struct heap_job *job;

	TAILQ_FOREACH(job, &heap->jobs.this_sweep, link)
		if (job->kind == kind)
			return true;
	return false;
}

void cycle_schedule(struct heap *heap)
{
	struct cycle *cycle = &heap->cycle;
	int64_t affordable_at = clock_now() - budget_now(cycle) * BUDGET_PART;
	int64_t due = INT64_MAX;

	if (cycle->phase != CYCLE_IDLE)
		return;
	if (someone_waits(&heap->jobs.next_sweep, true))
		due = 0;
	else if (cycle->wanted || !TAILQ_EMPTY(&heap->jobs.next_sweep))
		due = MAX(cycle->next_reclaim_at, affordable_at);
	else if (cycle->routine_at)
		due = MAX(cycle->routine_at, affordable_at);
	if (cycle->quarantine_at)
		due = MIN(due, MAX(cycle->quarantine_at + TIMER_SLACK,
				   TAILQ_EMPTY(&heap->jobs.quarantine) ? affordable_at : 0));
	if (due != INT64_MAX)
		timer_set(cycle->timer, due - clock_now());
}

void cycle_want(struct heap *heap)
{
	heap->cycle.wanted = true;
	cycle_schedule(heap);
}

void cycle_want_drain(struct heap *heap, uint32_t cache)
{
	heap->cycle.stale_lists[cache / 64] |= bit64(cache);
	cycle_want(heap);
}

void cycle_note_activity(struct heap *heap)
{
	struct cycle *cycle = &heap->cycle;
	int64_t due = clock_now() + MAX(cycle->cost * BUSY_PART, ROUTINE_PERIOD);

	cycle->changed = true;
	if (cycle->routine_at && cycle->routine_at <= due)
		return;
	cycle->routine_at = due;
	cycle_schedule(heap);
}

bool job_empties(const struct heap_job *job, uint32_t cache)
{
	if (job->kind == HEAP_JOB_SHRINK || job->kind == HEAP_JOB_CACHE_DESTROY)
		return job->shrink.every_cache || job->cache.index == cache;
	return job_lacks_memory(job);
}

static void *walk_run(void *context)
{
	struct cycle *cycle = context;

	sweep_run(&cycle->sweep);
	wakeup_post(&cycle->walked);
	return NULL;
}

static void walk_plan(struct heap *heap, struct sweep *sweep)
{
	const struct heap_job *job;

	sweep->slab_count = heap->runs.count;
	sweep->cache_count = heap->caches.count;
	sweep->client_count = heap->limits.clients;
	sweep->probes = someone_waits(&heap->jobs.this_sweep, true);
	sweep->audits = job_waits(heap, HEAP_JOB_CHECK);
	memset(sweep->pardoned_caches, 0, sizeof(sweep->pardoned_caches));
	memset(sweep->attached, 0, sizeof(sweep->attached));
	memset(sweep->ended, 0, sizeof(sweep->ended));
	for (uint32_t slot = 0; slot < sweep->client_count; slot++) {
		const struct client *client = &heap->clients.all[slot];

		/* One that is swept already may leave the ledger, and its slot be reused. */
		if (client_live(heap, slot)) {
			sweep->attached[slot / 64] |= bit64(slot);
			quota_note(heap, slot);
		} else if (client->ended && !client->swept) {
			sweep->ended[slot / 64] |= bit64(slot);
		}
	}
	channels_plan(heap, &sweep->queues);
	memcpy(sweep->drained_caches, heap->cycle.stale_lists, sizeof(sweep->drained_caches));
	memset(heap->cycle.stale_lists, 0, sizeof(heap->cycle.stale_lists));
	memset(sweep->reaped_caches, 0, sizeof(sweep->reaped_caches));
	for (uint32_t cache = 0; cache < sweep->cache_count; cache++)
		if (cache_find_idle_lists(heap, cache, heap->cycle.started_at,
					  heap->cycle.started_at - CYCLE_IDLE_AFTER))
			sweep->reaped_caches[cache / 64] |= bit64(cache);
	TAILQ_FOREACH(job, &heap->jobs.this_sweep, link)
		if (job->kind == HEAP_JOB_CACHE_DESTROY && job->swept)
			sweep->pardoned_caches[job->cache.index / 64] |= bit64(job->cache.index);
	TAILQ_FOREACH(job, &heap->jobs.this_sweep, link)
		for (uint32_t cache = 0; job->kind != HEAP_JOB_COUNT && cache < sweep->cache_count;
		     cache++)
			if (job_empties(job, cache) || (job->limited && job->cache.index == cache))
				sweep->drained_caches[cache / 64] |= bit64(cache);
}

static void walk_start(struct heap *heap)
{
	struct cycle *cycle = &heap->cycle;

	while (!TAILQ_EMPTY(&heap->jobs.next_sweep))
		job_move(TAILQ_FIRST(&heap->jobs.next_sweep), &heap->jobs.this_sweep);
	cycle->phase = CYCLE_WALKING;
	cycle->changed = false;
	cycle->paid_for = someone_waits(&heap->jobs.this_sweep, false);
	while (!TAILQ_EMPTY(&heap->jobs.quarantine))
		job_move(TAILQ_FIRST(&heap->jobs.quarantine), &heap->jobs.this_sweep);
	cycle->started_at = clock_now();
	if (cycle->wanted || memory_is_short(heap))
		cycle->next_reclaim_at = cycle->started_at + RECLAIM_PERIOD;
	cycle->wanted = false;
	walk_plan(heap, &cycle->sweep);
	cycle->has_thread = !thread_start(&cycle->thread, NULL, -1, walk_run, cycle);
	/* Better a slow answer to the others than memory that never comes back. */
	if (!cycle->has_thread)
		walk_run(cycle);
}

static void counts_adopt(struct heap *heap)
{
	struct cycle *cycle = &heap->cycle;
	struct sweep *sweep = &cycle->sweep;
	struct holdings earlier = cycle->holdings;
	uint32_t deaths = 0;

	cycle->holdings = sweep->holdings;
	sweep->holdings = earlier;
	for (size_t at = 0; at < (size_t)sweep->cache_count * heap->arenas.count; at++) {
		struct pool *pool = &heap->pools.all[at];

		if (pool->tally.checksum != sweep->tallies[at].checksum) {
			pool->changed_at = cycle->started_at;
			cycle->changed = true;
		}
		pool->tally = sweep->tallies[at];
	}
	for (uint32_t slot = 0; slot < heap->limits.clients; slot++) {
		if (sweep->attached[slot / 64] & bit64(slot) && client_live(heap, slot)) {
			quota_correct(heap, slot);
			heap->clients.all[slot].holds = sweep->holds[slot];
		}
		if (sweep->ended[slot / 64] & bit64(slot)) {
			client_swept(heap, slot);
			deaths++;
		}
	}
	cycle->crowds = deaths > 1 ? cycle->crowds + 1 : 0;
	if (cycle->crowds >= CROWDS_IN_A_ROW)
		cycle->next_reclaim_at = cycle->started_at + CROWDED_RECLAIM_PERIOD;
	cycle->unreachable_cpus = sweep->drain.unreachable_cpus;
	cycle->hold_table_bytes = sweep->held.metadata.bytes;
	cycle->counted_at = cycle->started_at;
	cycle->quarantine_at = sweep->quarantine_ends_at;
}

static void walk_finish(void *context)
{
	struct heap *heap = context;
	struct cycle *cycle = &heap->cycle;
	/* However often deaths and reports cause a sweep, a busy cache keeps its slabs a while. */
	bool tidies = cycle->started_at - cycle->tidied_at >= ROUTINE_PERIOD;

	if (cycle->has_thread)
		pthread_join(cycle->thread, NULL);
	cycle->has_thread = false;
	cycle->cost = cycle->sweep.cost + WAKING_COST;
	cycle->retired_slabs = 0;
	cycle->retired_bytes = 0;
	cycle->unsettled = channels_swept(heap, &cycle->sweep.queues);
	if (tidies)
		cycle->tidied_at = cycle->started_at;
	counts_adopt(heap);
	surplus_judge(heap, tidies);
	cycle->phase = CYCLE_RETIRING;
	event_active(cycle->timer, 0, 0);
}

static void cycle_finish(struct heap *heap)
{
	struct cycle *cycle = &heap->cycle;
	int64_t period = cycle->cost * (cycle->changed ? BUSY_PART : IDLE_PART);
	int64_t now = clock_now();
	int64_t due = now + MIN(MAX(period, ROUTINE_PERIOD), LONGEST_PERIOD);

	if (memory_is_short(heap))
		cycle->pressed_at = now;
	if (!cycle->paid_for)
		cycle->budget = budget_now(cycle) - cycle->cost;
	cycle->routine_at = heap->clients.live || cycle->unsettled ? due : 0;
	for (uint32_t cache = 0; cache < heap->caches.count; cache++)
		reserve_settle(heap, cache);
	pools_reopen(heap);
	heap_collect_faults(heap);
	jobs_swept(heap);
	findings_deinit(&cycle->check.findings);
	bell_serve_all(heap);
	cycle->phase = CYCLE_IDLE;
	cycle_schedule(heap);
}

static void cycle_step(int fd, short what, void *context)
{
	struct heap *heap = context;
	struct cycle *cycle = &heap->cycle;
	int64_t started = clock_read(CLOCK_THREAD_CPUTIME_ID);
	int64_t deadline = clock_now() + SLICE;

	(void)fd, (void)what;
	if (cycle->phase == CYCLE_IDLE) {
		walk_start(heap);
		return;
	}
	if (cycle->phase == CYCLE_RETIRING && surplus_retire_some(heap, deadline)) {
		cycle->phase = CYCLE_CHECKING;
		cycle->check = (struct check){ 0 };
	}
	cycle->cost += clock_read(CLOCK_THREAD_CPUTIME_ID) - started;
	if (cycle->phase == CYCLE_CHECKING &&
	    (!job_waits(heap, HEAP_JOB_CHECK) || check_some(heap, &cycle->check, deadline)))
		cycle_finish(heap);
	else
		timer_set(cycle->timer, 0);
}

int cycle_init(struct heap *heap)
{
	struct cycle *cycle = &heap->cycle;

	cycle->budget = BUDGET_CAP;
	cycle->budget_at = clock_now();
	cycle->tidied_at = cycle->budget_at;
	cycle->pressed_at = INT64_MIN / 2;
	cycle->timer = evtimer_new(heap->events, cycle_step, heap);
	if (!cycle->timer)
		return -ENOMEM;
	return holdings_init(&cycle->holdings) ?: sweep_init(&cycle->sweep, heap)
		       ?: wakeup_init(&cycle->walked, heap->events, walk_finish, heap);
}

void cycle_deinit(struct cycle *cycle)
{
	store_relaxed(&cycle->sweep.cancelled, true);
	if (cycle->has_thread)
		pthread_join(cycle->thread, NULL);
	wakeup_deinit(&cycle->walked);
	timer_free(cycle->timer);
	sweep_deinit(&cycle->sweep);
	holdings_deinit(&cycle->holdings);
	findings_deinit(&cycle->check.findings);
}
