/* Plans a sweep, hands it to its thread, and acts on what it found. The work after the sweep runs
 * on the event loop in short slices: it retires empty slabs, runs the check if a job wants one, and
 * resumes the jobs. */
#include "daemon/heap/state.h"

#include <errno.h>
#include <event2/event.h>
#include <string.h>

/* Waking the thread and then the loop costs about this much, which the clocks here miss. */
#define WAKING_COST (50 * MICROSECOND)
#define SLICE (2 * MILLISECOND)
/* However often deaths and reports cause a sweep, a busy cache keeps its empty slabs this long. */
#define TRIM_PERIOD SECOND

static void plan_clients(struct registry *registry, struct sweep_plan *plan)
{
	for (uint32_t slot = 0; slot < plan->client_count; slot++) {
		const struct client *client = &registry->clients.all[slot];

		/* A client that has been swept may leave the ledger, and its slot be reused, so it
		 * must not count as ended again. */
		if (client_live(registry, slot)) {
			bitmap_set(plan->attached, slot);
			quota_note(registry, slot);
		} else if (client->ended && !client->swept) {
			bitmap_set(plan->ended, slot);
		}
	}
}

static void plan_job(const struct heap_job *job, struct sweep_plan *plan)
{
	plan->audits |= job->kind == HEAP_JOB_CHECK;
	if (job->kind == HEAP_JOB_CACHE_DESTROY && job->swept)
		bitmap_set(plan->doomed_caches, job->cache.index);
	for (uint32_t cache = 0; job->kind != HEAP_JOB_COUNT && cache < plan->cache_count; cache++)
		if (job_empties(job, cache) || (job_is_limited(job) && job->cache.index == cache))
			bitmap_set(plan->drained_caches, cache);
}

void sweeper_start(int fd, short what, void *context)
{
	struct heap *heap = context;
	struct scheduler *scheduler = &heap->scheduler;
	struct sweep *sweep = &heap->sweeper.sweep;
	struct sweep_plan *plan = &sweep->plan;

	(void)fd, (void)what;
	*plan = (struct sweep_plan){ .probes = scheduler_begin(scheduler),
				     .slab_count = heap->slabs.runs.count,
				     .cache_count = heap->slabs.caches.count,
				     .client_count = heap->storage.limits.clients };
	plan_clients(&heap->registry, plan);
	channels_plan(&heap->registry, &sweep->queues);
	memcpy(plan->drained_caches, scheduler->stale_lists, sizeof(plan->drained_caches));
	memset(scheduler->stale_lists, 0, sizeof(scheduler->stale_lists));
	for (uint32_t cache = 0; cache < plan->cache_count; cache++)
		if (cache_find_idle_lists(&heap->slabs, cache, scheduler->started_at,
					  scheduler->started_at - IDLE_AFTER))
			bitmap_set(plan->reaped_caches, cache);
	JOBS_FOREACH(job, &heap->jobs, JOBS_THIS_SWEEP)
		plan_job(job, plan);
	worker_submit(&heap->sweeper.worker, &heap->sweeper.task);
}

/* Returns whether any pool was used since the sweep before. */
static bool pools_adopt(struct slabs *slabs, const struct sweep *sweep, int64_t started_at)
{
	bool changed = false;

	for (size_t at = 0; at < (size_t)sweep->plan.cache_count * slabs->arenas->count; at++) {
		struct pool *pool = &slabs->pools.all[at];

		if (pool->counts.checksum != sweep->counts[at].checksum) {
			pool->changed_at = started_at;
			changed = true;
		}
		pool->counts = sweep->counts[at];
	}
	return changed;
}

/* Returns the number of deaths that the sweep dealt with. */
static uint32_t clients_adopt(struct registry *registry, struct sweep *sweep)
{
	struct usage earlier = registry->usage;
	uint32_t deaths = 0;

	registry->usage = sweep->usage;
	sweep->usage = earlier;
	for (uint32_t slot = 0; slot < sweep->plan.client_count; slot++) {
		if (bitmap_test(sweep->plan.attached, slot) && client_live(registry, slot)) {
			quota_correct(registry, slot);
			registry->clients.all[slot].holds = sweep->holds[slot];
		}
		if (bitmap_test(sweep->plan.ended, slot)) {
			client_swept(registry, slot);
			deaths++;
		}
	}
	return deaths;
}

static void on_swept(void *context)
{
	struct sweep *sweep = context;
	struct heap *heap = CONTAINER_OF(sweep, struct heap, sweeper.sweep);
	struct sweeper *sweeper = &heap->sweeper;
	int64_t started_at = heap->scheduler.started_at;
	bool trims_all = started_at - sweeper->trimmed_at >= TRIM_PERIOD;

	sweeper->outcome =
		(struct sweep_outcome){ .cost = sweep->cost + WAKING_COST,
					.quarantine_ends_at = sweep->quarantine_ends_at };
	sweeper->outcome.unsettled = channels_swept(&heap->registry, &sweep->queues);
	sweeper->outcome.changed = pools_adopt(&heap->slabs, sweep, started_at);
	sweeper->outcome.deaths = clients_adopt(&heap->registry, sweep);
	sweeper->unreachable_cpus = sweep->drain.unreachable_cpus;
	sweeper->hold_table_bytes = sweep->held.metadata.bytes;
	sweeper->retired_slabs = 0;
	sweeper->retired_bytes = 0;
	sweeper->check = (struct check){ .damaged_objects = sweep->damage };
	if (trims_all)
		sweeper->trimmed_at = started_at;
	trim_plan(heap, trims_all);
	event_active(sweeper->next_slice, 0, 0);
}

static void sweeper_finish(struct heap *heap)
{
	heap->sweeper.outcome.unsettled |= heap->registry.clients.live != 0;
	scheduler_end(&heap->scheduler, &heap->sweeper.outcome);
	for (uint32_t cache = 0; cache < heap->slabs.caches.count; cache++)
		reserve_settle(heap, cache);
	pools_reopen(&heap->slabs);
	faults_collect(&heap->registry);
	jobs_swept(heap);
	findings_deinit(&heap->sweeper.check.findings);
	hints_serve_all(heap);
}

static void slice_run(int fd, short what, void *context)
{
	struct heap *heap = context;
	struct sweeper *sweeper = &heap->sweeper;
	int64_t started = clock_read(CLOCK_THREAD_CPUTIME_ID);
	int64_t deadline = clock_now() + SLICE;
	bool trimmed = trim_some(heap, deadline);
	bool checks = false;

	(void)fd, (void)what;
	sweeper->outcome.cost += clock_read(CLOCK_THREAD_CPUTIME_ID) - started;
	JOBS_FOREACH(job, &heap->jobs, JOBS_THIS_SWEEP)
		checks |= job->kind == HEAP_JOB_CHECK;
	if (trimmed && (!checks || check_some(&heap->registry, &sweeper->check, deadline)))
		sweeper_finish(heap);
	else
		timer_set(sweeper->next_slice, 0);
}

int sweeper_init(struct heap *heap)
{
	struct sweeper *sweeper = &heap->sweeper;

	sweeper->task =
		(struct task){ .run = sweep_run, .done = on_swept, .context = &sweeper->sweep };
	sweeper->trimmed_at = clock_now();
	sweeper->next_slice = evtimer_new(heap->events, slice_run, heap);
	if (!sweeper->next_slice)
		return -ENOMEM;
	return usage_init(&heap->registry.usage) ?: sweep_init(&sweeper->sweep, &heap->registry)
		       ?: worker_init(&sweeper->worker, heap->events, "slubd-sweep");
}

void sweeper_deinit(struct sweeper *sweeper)
{
	store_relaxed(&sweeper->sweep.cancelled, true);
	worker_deinit(&sweeper->worker);
	timer_free(sweeper->next_slice);
	sweep_deinit(&sweeper->sweep);
	findings_deinit(&sweeper->check.findings);
}
