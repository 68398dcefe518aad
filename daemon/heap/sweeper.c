/* Sweeps single caches, for a job that needs their spare memory or an exact count of their objects.
 * That costs what those caches hold. A cache in which nothing has been freed since its last such
 * sweep is left out, so a full heap refuses at once. */
#include "daemon/heap/state.h"

enum {
	/* Sweeps that nobody waits for take at most one part in this many of a CPU. */
	UNATTENDED_PART = 30,
};

/* A growth must know whether its own cache has free objects, which allocations may have taken since
 * the last count. A packed slab has free words even when it is full. */
static bool job_needs_count(const struct heap *heap, const struct heap_job *job)
{
	return job->kind != HEAP_JOB_GROW ||
	       (heap->slabs.caches.all[job->cache.index].shared.kind == SHM_CACHE_SLABS &&
		cache_sum(&heap->slabs, job->cache.index, counts.free_objects));
}

/* An audit that drains the lists empties slabs without a trace, until it ends. */
static bool cache_may_spare(const struct heap *heap, uint32_t cache)
{
	const struct sweep_plan *audit = &heap->auditor.lane.sweep.plan;

	return !cache_is_settled(&heap->slabs, cache) ||
	       (heap->auditor.lane.running && (bitmap_test(audit->drained_caches, cache) ||
					       bitmap_test(audit->reaped_caches, cache)));
}

static void leaves_add(struct sweep_plan *plan, const struct pool *pool)
{
	for (uint32_t at = 0; at < pool->leaf_count; at++) {
		uint32_t *leaves = pool->leaves[at] ? array_extend(plan->leaves, plan->leaf_count,
								   sizeof(*leaves))
						    : NULL;

		if (!leaves)
			continue;
		plan->leaves = leaves;
		plan->leaves[plan->leaf_count++] = pool->leaves[at];
	}
}

static void cache_plan(struct lane *lane, uint32_t cache)
{
	struct heap *heap = lane->heap;

	bitmap_set(lane->sweep.plan.drained_caches, cache);
	sweep_include(&lane->sweep, cache);
	cache_settle(&heap->slabs, cache);
	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		leaves_add(&lane->sweep.plan, pool_at(&heap->slabs, cache, arena));
}

static void sweeper_finish(struct lane *lane)
{
	struct heap *heap = lane->heap;

	heap->sweeper.rested_at = clock_now() + lane->cost * UNATTENDED_PART;
	if (jobs_any(&heap->jobs, JOBS_THIS_SWEEP, job_lacks_memory))
		heap->sweeper.pressed_at = clock_now();
	BITMAP_FOREACH(cache, lane->sweep.caches)
		reserve_settle(heap, cache);
	jobs_resume(heap, &heap->jobs.queues[JOBS_THIS_SWEEP], JOB_SWEPT);
	event_active(lane->timer, 0, 0);
}

static void sweeper_run(struct lane *lane)
{
	struct heap *heap = lane->heap;
	struct sweeper *sweeper = &heap->sweeper;
	struct heap_job_queue *jobs = &heap->jobs.queues[JOBS_THIS_SWEEP];
	int64_t rest = sweeper->rested_at - clock_now();

	if (lane->running || (!sweeper->has_wanted && !jobs_waiting(&heap->jobs, JOBS_NEXT_SWEEP)))
		return;
	if (rest > 0 && !jobs_any(&heap->jobs, JOBS_NEXT_SWEEP, job_is_attended)) {
		timer_set(lane->timer, rest);
		return;
	}

	struct sweep_plan *plan = lane_plan(lane, SWEEP_CACHES);

	jobs_move_all(&heap->jobs, JOBS_NEXT_SWEEP, jobs);
	lane_plan_jobs(lane, jobs);
	JOBS_FOREACH(job, &heap->jobs, JOBS_THIS_SWEEP)
		if (job_needs_count(heap, job))
			bitmap_set(sweeper->wanted, job->cache.index);
	BITMAP_FOREACH(cache, plan->drained_caches)
		if (cache_may_spare(heap, cache))
			bitmap_set(sweeper->wanted, cache);
	BITMAP_FOREACH(cache, sweeper->wanted)
		cache_plan(lane, cache);
	memset(sweeper->wanted, 0, sizeof(sweeper->wanted));
	sweeper->has_wanted = false;
	if (plan->leaf_count) {
		lane_submit(lane);
		return;
	}
	lane->cost = 0;
	lane_adopt_counts(lane);
	sweeper_finish(lane);
}

static void sweeper_adopt(struct lane *lane)
{
	lane_adopt_counts(lane);
	trim_plan(lane, &lane->heap->jobs.queues[JOBS_THIS_SWEEP], true);
}

int sweeper_init(struct heap *heap)
{
	static const struct lane_steps steps = { .name = "slubd-sweep",
						 .wake = sweeper_run,
						 .adopt = sweeper_adopt,
						 .finish = sweeper_finish };
	int error = lane_init(&heap->sweeper.lane, heap, &steps);

	heap->sweeper.pressed_at = INT64_MIN / 2;
	heap->jobs.events[JOBS_NEXT_SWEEP] = heap->sweeper.lane.timer;
	/* The last daemon may have died in a sweep, and this one has no counts. */
	for (uint32_t cache = 0; cache < heap->slabs.caches.count; cache++)
		for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
			view_unsettle(&heap->storage.view, cache, arena);
	return error;
}
