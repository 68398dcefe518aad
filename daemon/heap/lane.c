/* Hands a sweep to its lane's thread, and does the work that follows every kind of sweep. That work
 * runs on the event loop, in short slices. */
#include "daemon/heap/state.h"

#include <errno.h>

/* Waking the thread and then the loop costs about this much, which the clocks here miss. */
#define WAKING_COST (50 * MICROSECOND)

struct sweep_plan *lane_plan(struct lane *lane, enum sweep_kind kind)
{
	const struct slabs *slabs = &lane->heap->slabs;
	struct sweep *sweep = &lane->sweep;

	lane->started_at = clock_now();
	memset(sweep->caches, 0, sizeof(sweep->caches));
	sweep->plan = (struct sweep_plan){ .kind = kind,
					   .slab_count = slabs->runs.count,
					   .cache_count = slabs->caches.count };
	return &sweep->plan;
}

void lane_plan_jobs(struct lane *lane, const struct heap_job_queue *jobs)
{
	struct sweep_plan *plan = &lane->sweep.plan;
	bool drains_all = false;

	for (struct heap_job *job = TAILQ_FIRST(jobs); job; job = TAILQ_NEXT(job, link)) {
		plan->checks_guards |= job->kind == HEAP_JOB_CHECK;
		if (job->repeats)
			bitmap_set(plan->doomed_caches, job->cache.index);
		if (job_empties(job, SHM_MAX_CACHES))
			drains_all = true;
		else if (job_empties(job, job->cache.index))
			bitmap_set(plan->drained_caches, job->cache.index);
	}
	for (uint32_t cache = 0; drains_all && cache < plan->cache_count; cache++)
		bitmap_set(plan->drained_caches, cache);
}

void lane_submit(struct lane *lane)
{
	lane->running = true;
	worker_submit(&lane->worker, &lane->task);
}

/* A sweep that began later may have ended sooner, and its counts then stand. */
bool lane_adopt_counts(struct lane *lane)
{
	struct heap *heap = lane->heap;
	bool changed = false;

	BITMAP_FOREACH(cache, lane->sweep.caches) {
		for (uint32_t arena = 0; arena < heap->arenas.count; arena++) {
			const struct pool_counts *counts =
				&sweep_pool(&lane->sweep, cache, arena)->counts;
			struct pool *pool = pool_at(&heap->slabs, cache, arena);

			if (pool->counted_at > lane->started_at)
				continue;
			if (pool->counts.checksum != counts->checksum) {
				pool->changed_at = lane->started_at;
				changed = true;
			}
			pool->counts = *counts;
			pool->counted_at = lane->started_at;
		}
	}
	return changed;
}

/* Has the reclaimer come back to each slab when its first quarantine ends. */
static void quarantines_list(struct heap *heap, struct swept_slabs *slabs)
{
	struct reclaimer *reclaimer = &heap->reclaimer;

	for (size_t at = 0; at < slabs->count; at++) {
		const struct swept_slab *slab = &slabs->all[at];
		int64_t *end = &reclaimer->quarantine_ends[slab->id];

		if (!*end && !swept_slabs_add(&reclaimer->quarantined, *slab))
			continue;
		*end = MIN(*end ?: INT64_MAX, slab->quarantine_ends_at);
		reclaimer->next_end = MIN(reclaimer->next_end ?: INT64_MAX, *end);
	}
	if (slabs->count)
		reclaimer_wake(heap);
	swept_slabs_clear(slabs);
}

static void slice_run(int fd, short what, void *context)
{
	struct lane *lane = context;
	int64_t started = clock_read(CLOCK_THREAD_CPUTIME_ID);
	int64_t deadline = clock_now() + LOOP_SLICE;
	bool trimmed = trim_some(lane, deadline);

	(void)fd, (void)what;
	lane->cost += clock_read(CLOCK_THREAD_CPUTIME_ID) - started;
	if (!trimmed || (lane->steps->work && !lane->steps->work(lane, deadline))) {
		timer_set(lane->next_slice, 0);
		return;
	}
	pools_reopen(&lane->heap->slabs);
	faults_collect(&lane->heap->registry);
	lane->running = false;
	lane->steps->finish(lane);
}

static void on_swept(void *context)
{
	struct lane *lane = CONTAINER_OF(context, struct lane, sweep);

	lane->cost = lane->sweep.cost + WAKING_COST;
	if (lane->sweep.drain.had_work)
		lane->heap->unreachable_cpus = lane->sweep.drain.unreachable_cpus;
	quarantines_list(lane->heap, &lane->sweep.quarantined);
	lane->steps->adopt(lane);
	slice_run(-1, 0, lane);
}

static void on_timer(int fd, short what, void *context)
{
	struct lane *lane = context;

	(void)fd, (void)what;
	lane->steps->wake(lane);
}

int lane_init(struct lane *lane, struct heap *heap, const struct lane_steps *steps)
{
	lane->heap = heap;
	lane->steps = steps;
	lane->task = (struct task){ .run = sweep_run, .done = on_swept, .context = &lane->sweep };
	lane->timer = evtimer_new(heap->events, on_timer, lane);
	lane->next_slice = evtimer_new(heap->events, slice_run, lane);
	if (!lane->timer || !lane->next_slice)
		return -ENOMEM;
	return sweep_init(&lane->sweep, &heap->sweeps)
		       ?: worker_init(&lane->worker, heap->events, steps->name);
}

void lane_deinit(struct lane *lane)
{
	worker_deinit(&lane->worker);
	timer_free(lane->timer);
	timer_free(lane->next_slice);
	sweep_deinit(&lane->sweep);
}
