/* Audits the whole heap: counts for the reports, frees what no hint led to, and gives back the
 * memory of idle caches. The scheduler decides when. */
#include "daemon/heap/state.h"

/* However often reports cause an audit, a busy cache keeps its empty slabs this long. */
#define TRIM_PERIOD SECOND

static void auditor_run(struct lane *lane)
{
	struct heap *heap = lane->heap;
	struct registry *registry = &heap->registry;

	if (lane->running)
		return;
	scheduler_begin(&heap->scheduler);

	struct sweep_plan *plan = lane_plan(lane, SWEEP_AUDIT);

	for (uint32_t slot = 0; slot < heap->storage.limits.clients; slot++)
		registry->clients.all[slot].audited = client_live(registry, slot);
	programs_plan(registry);
	for (uint32_t cache = 0; cache < plan->cache_count; cache++) {
		sweep_include(&lane->sweep, cache);
		if (cache_find_idle_lists(&heap->slabs, cache, lane->started_at,
					  lane->started_at - IDLE_AFTER))
			bitmap_set(plan->reaped_caches, cache);
	}
	lane_plan_jobs(lane, &heap->jobs.queues[JOBS_THIS_AUDIT]);
	lane_submit(lane);
}

/* Returns whether a later audit will have work in the cache. */
static bool cache_review(struct lane *lane, uint32_t index)
{
	struct heap *heap = lane->heap;
	const struct cache *cache = &heap->slabs.caches.all[index];
	bool unsettled = false;

	for (uint32_t arena = 0; arena < heap->arenas.count; arena++) {
		const struct swept_pool *swept = sweep_pool(&lane->sweep, index, arena);
		const struct pool *pool = pool_at(&heap->slabs, index, arena);
		bool idle = lane->started_at - pool->changed_at >= IDLE_AFTER;

		if (pool->changed_at == lane->started_at)
			view_unsettle(&heap->storage.view, index, arena);
		/* A client that is killed in a push can leave a word with a CPU but on no list.
		 * Such words show as more objects on CPUs than the lists can hold, and only a drain
		 * finds them. */
		if (swept->counts.cpu_objects >
		    (idle ? 0 : (uint64_t)cache->list_count * cache->shared.list_objects))
			sweeper_want(heap, index);
		unsettled |= swept->counts.cpu_objects ||
			     (index == SHM_LARGE_CACHE && swept->counts.free_slabs) ||
			     swept->counts.tails ||
			     (swept->surplus && !cache->shared.reserve &&
			      !(cache->shared.flags & SHM_CACHE_DMA));
	}
	return unsettled;
}

static void auditor_adopt(struct lane *lane)
{
	struct heap *heap = lane->heap;
	struct auditor *auditor = &heap->auditor;
	struct registry *registry = &heap->registry;
	struct usage earlier = registry->usage;
	bool trims_all = lane->started_at - auditor->trimmed_at >= TRIM_PERIOD;

	if (auditor->follows_crash)
		__atomic_sub_fetch(&heap->sweeps.killed_readers, 1, __ATOMIC_SEQ_CST);
	auditor->follows_crash = false;
	registry->usage = auditor->usage;
	auditor->usage = earlier;
	for (uint32_t slot = 0; slot < heap->storage.limits.clients; slot++)
		registry->clients.all[slot].counted = registry->clients.all[slot].audited;
	if (programs_adopt(registry))
		scheduler_note_doubt(&heap->scheduler);
	channels_adopt(registry, auditor->channels);
	reclaimer_want_channels(heap);
	auditor->check = (struct check){ .damaged_objects = lane->sweep.damage };
	auditor->outcome = (struct audit_outcome){ .changed = lane_adopt_counts(lane),
						   .unsettled = registry->channels.destroyed };
	if (trims_all)
		auditor->trimmed_at = lane->started_at;
	trim_plan(lane, &heap->jobs.queues[JOBS_THIS_AUDIT], trims_all);
	BITMAP_FOREACH(cache, lane->sweep.caches)
		auditor->outcome.unsettled |= cache_review(lane, cache);
}

static bool job_checks(const struct heap_job *job)
{
	return job->kind == HEAP_JOB_CHECK;
}

static bool auditor_check(struct lane *lane, int64_t deadline)
{
	struct heap *heap = lane->heap;

	return !jobs_any(&heap->jobs, JOBS_THIS_AUDIT, job_checks) ||
	       check_some(&heap->registry, &heap->auditor.check, deadline);
}

static void auditor_finish(struct lane *lane)
{
	struct heap *heap = lane->heap;
	struct auditor *auditor = &heap->auditor;

	auditor->outcome.cost = lane->cost;
	auditor->outcome.unsettled |= heap->registry.clients.live != 0;
	scheduler_end(&heap->scheduler, &auditor->outcome);
	for (uint32_t cache = 0; cache < heap->slabs.caches.count; cache++)
		reserve_settle(heap, cache);
	jobs_resume(heap, &heap->jobs.queues[JOBS_THIS_AUDIT], JOB_AUDITED);
	findings_deinit(&auditor->check.findings);
	hints_serve_all(heap);
	if (auditor->audited)
		auditor->audited(auditor->context);
}

void heap_watch_audits(struct heap *heap, void (*audited)(void *context), void *context)
{
	heap->auditor.audited = audited;
	heap->auditor.context = context;
}

int auditor_init(struct heap *heap)
{
	static const struct lane_steps steps = { .name = "slubd-audit",
						 .wake = auditor_run,
						 .adopt = auditor_adopt,
						 .work = auditor_check,
						 .finish = auditor_finish };
	struct auditor *auditor = &heap->auditor;
	int error = usage_init(&heap->registry.usage) ?: usage_init(&auditor->usage) ?: lane_init(&auditor->lane, heap, &steps);

	auditor->lane.sweep.usage = &auditor->usage;
	auditor->lane.sweep.channels = auditor->channels;
	auditor->trimmed_at = clock_now();
	BITMAP_FOREACH(slot, heap->registry.clients.unreclaimed)
		auditor->follows_crash |=
			!load_relaxed(&heap->storage.view.clients[slot].disconnected);
	heap->sweeps.killed_readers = auditor->follows_crash;
	scheduler_init(&heap->scheduler, &heap->jobs, auditor->lane.timer);
	return error;
}

void auditor_deinit(struct auditor *auditor)
{
	lane_deinit(&auditor->lane);
	usage_deinit(&auditor->usage);
	findings_deinit(&auditor->check.findings);
}
