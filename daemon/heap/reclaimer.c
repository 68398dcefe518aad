/* Reclaims dead clients, strays, destroyed channels, and objects whose quarantine has ended. Each
 * is dealt with at once, at a cost that follows its own size. Small work has a lane to itself, so
 * that it never waits for a client that owned gigabytes. */
#include "daemon/heap/state.h"
#include "shm/footprint.h"

#include <errno.h>

/* The loop's timers follow the coarse clock, so they can fire this early. */
#define TIMER_SLACK (4 * MILLISECOND)
/* Another sweep may end the quarantine that a job waits for, so the job also looks this often. */
#define RETRY_PERIOD (200 * MILLISECOND)

enum {
	/* Scanning this many ranges or slabs takes a few milliseconds at most. */
	SMALL_RANGES = 128,
	SMALL_SLABS = 256,
	/* Probing many clients takes at most one part in this many of the time. */
	PROBING_PART = 30,
};

static struct reclaim_lane *lane_with_work(struct reclaimer *reclaimer, bool small, int64_t now)
{
	struct reclaim_lane *lane = small ? &reclaimer->small : &reclaimer->large;

	lane->waiting_since = lane->waiting_since ?: now;
	return lane;
}

static bool footprint_is_small(const struct shm_view *view, uint32_t slot)
{
	uint32_t ranges = 0;

	for (uint32_t part = 0; part < footprint_parts(view->limits->words); part++)
		ranges += (uint32_t)__builtin_popcountll(
			load_relaxed(&view_footprint(view, slot)->ranges[part]));
	return ranges <= SMALL_RANGES;
}

/* A dead client may have been the last to have a destroyed or transient channel open. */
static void deaths_assign(struct heap *heap, int64_t now)
{
	struct clients *clients = &heap->registry.clients;

	BITMAP_FOREACH(slot, clients->unreclaimed) {
		bitmap_set(lane_with_work(&heap->reclaimer,
					  footprint_is_small(&heap->storage.view, slot), now)
				   ->ended,
			   slot);

		heap->reclaimer.collecting_since = heap->reclaimer.collecting_since ?: now;
	}
	memset(clients->unreclaimed, 0, sizeof(clients->unreclaimed));
}

static void strays_assign(struct heap *heap, int64_t now)
{
	struct reclaimer *reclaimer = &heap->reclaimer;
	uint32_t *has_strays = &heap->storage.view.header->doorbell.has_strays;
	int64_t since = reclaimer->collecting_since ?: now;

	if (reclaimer->collecting_since &&
	    channels_collect(&heap->registry, clock_now() + LOOP_SLICE))
		reclaimer->collecting_since = 0;
	if (load_ordered(has_strays) && exchange(has_strays, 0)) {
		/* Jobs that have waited for the channels must also wait for their messages. */
		struct reclaim_lane *lane = lane_with_work(reclaimer, false, since);

		lane->waiting_since = MIN(lane->waiting_since, since);
		lane->has_strays = true;
	}
}

static void quarantines_assign(struct reclaimer *reclaimer, int64_t now)
{
	struct swept_slabs *listed = &reclaimer->quarantined;
	size_t due = 0;
	size_t kept = 0;

	if (!reclaimer->next_end || reclaimer->next_end > now)
		return;
	for (size_t at = 0; at < listed->count; at++)
		due += reclaimer->quarantine_ends[listed->all[at].id] <= now;

	struct reclaim_lane *lane = lane_with_work(reclaimer, due <= SMALL_SLABS, now);

	reclaimer->next_end = 0;
	for (size_t at = 0; at < listed->count; at++) {
		int64_t *end = &reclaimer->quarantine_ends[listed->all[at].id];

		if (*end <= now) {
			swept_slabs_add(&lane->due, listed->all[at]);
			*end = 0;
		} else {
			listed->all[kept++] = listed->all[at];
			reclaimer->next_end = MIN(reclaimer->next_end ?: INT64_MAX, *end);
		}
	}
	listed->count = kept;
	if (!kept)
		swept_slabs_clear(listed);
}

static void reclaim_start(struct reclaim_lane *lane)
{
	if (lane->lane.running || !lane->waiting_since)
		return;

	struct sweep_plan *plan = lane_plan(&lane->lane, SWEEP_RECLAIM);

	memcpy(plan->ended, lane->ended, sizeof(plan->ended));
	plan->takes_strays = lane->has_strays;
	plan->due = lane->due;
	lane->ends_quarantines = lane->due.count;
	lane->running_since = lane->waiting_since;
	memset(lane->ended, 0, sizeof(lane->ended));
	lane->has_strays = false;
	lane->due = (struct swept_slabs){ 0 };
	lane->waiting_since = 0;
	lane_submit(&lane->lane);
}

static void quarantine_jobs_retry(struct heap *heap)
{
	while (jobs_waiting(&heap->jobs, JOBS_QUARANTINE))
		job_await_reclaims(&heap->jobs, TAILQ_FIRST(&heap->jobs.queues[JOBS_QUARANTINE]));
	heap->reclaimer.retry_at = 0;
}

/* Whoever has seen a process end expects the daemon to know, even if the watcher has not run yet.
 */
static void jobs_look(struct heap *heap, int64_t now)
{
	bool probes = false;

	JOBS_FOREACH(job, &heap->jobs, JOBS_RECLAIMS) {
		if (job->looked_at)
			continue;
		job->looked_at = now;
		probes |= job_is_attended(job);
		heap->reclaimer.collecting_since = heap->reclaimer.collecting_since ?: now;
	}
	if (!probes || now < heap->reclaimer.probe_at)
		return;
	clients_probe(&heap->registry);
	if (heap->registry.clients.live > FEW_CLIENTS)
		heap->reclaimer.probe_at = now + (clock_now() - now) * PROBING_PART;
}

static void jobs_release(struct heap *heap)
{
	const struct reclaimer *reclaimer = &heap->reclaimer;
	const int64_t outstanding[] = { reclaimer->collecting_since, reclaimer->small.waiting_since,
					reclaimer->small.running_since,
					reclaimer->large.waiting_since,
					reclaimer->large.running_since };
	struct heap_job_queue ready = TAILQ_HEAD_INITIALIZER(ready);
	int64_t oldest = INT64_MAX;

	for (size_t at = 0; at < ARRAY_SIZE(outstanding); at++)
		oldest = MIN(oldest, outstanding[at] ?: INT64_MAX);
	for (struct heap_job *job;
	     (job = TAILQ_FIRST(&heap->jobs.queues[JOBS_RECLAIMS])) && job->looked_at < oldest;)
		job_enqueue(job, &ready);
	jobs_resume(heap, &ready, JOB_RECLAIMED);
}

static void reclaimer_run(struct lane *woken)
{
	struct heap *heap = woken->heap;
	struct reclaimer *reclaimer = &heap->reclaimer;
	int64_t now = clock_now();

	if (reclaimer->retry_at && reclaimer->retry_at <= now)
		quarantine_jobs_retry(heap);
	jobs_look(heap, now);
	deaths_assign(heap, now);
	strays_assign(heap, now);
	quarantines_assign(reclaimer, now);
	reclaim_start(&reclaimer->small);
	reclaim_start(&reclaimer->large);
	if (!reclaimer->retry_at && jobs_waiting(&heap->jobs, JOBS_QUARANTINE))
		reclaimer->retry_at = now + RETRY_PERIOD;

	int64_t next = MIN(reclaimer->next_end ?: INT64_MAX, reclaimer->retry_at ?: INT64_MAX);

	/* Both lanes' timers lead here. The small one's is for reclaimer_wake(), and this for
	 * delays. */
	if (reclaimer->collecting_since)
		timer_set(reclaimer->large.lane.timer, 0);
	else if (next != INT64_MAX)
		timer_set(reclaimer->large.lane.timer, next - now + TIMER_SLACK);
	jobs_release(heap);
}

static void reclaim_adopt(struct lane *lane)
{
	struct heap *heap = lane->heap;

	BITMAP_FOREACH(slot, lane->sweep.plan.ended)
		client_forget(&heap->registry, slot);
	if (heap->reclaimer.vacated && !heap->registry.clients.live)
		heap->reclaimer.vacated(heap->reclaimer.vacated_context);
	scheduler_note_activity(&heap->scheduler);
	if (lane->sweep.found_killed) {
		scheduler_note_doubt(&heap->scheduler);
		/* Calls that may not wait take a refusal as final, but a killed client's memory
		 * comes back when its quarantine ends. */
		pools_reopen_all(&heap->slabs);
	}
	trim_plan(lane, &(struct heap_job_queue){ 0 }, false);
}

static void reclaim_finish(struct lane *finished)
{
	struct reclaim_lane *lane = CONTAINER_OF(finished, struct reclaim_lane, lane);

	lane->running_since = 0;
	if (lane->ends_quarantines)
		quarantine_jobs_retry(finished->heap);
	reclaimer_run(finished);
}

int reclaimer_init(struct heap *heap)
{
	static const struct lane_steps steps = { .name = "slubd-reclaim",
						 .wake = reclaimer_run,
						 .adopt = reclaim_adopt,
						 .finish = reclaim_finish };
	struct reclaimer *reclaimer = &heap->reclaimer;
	int error = lane_init(&reclaimer->small.lane, heap, &steps)
			    ?: lane_init(&reclaimer->large.lane, heap, &steps);

	heap->jobs.events[JOBS_RECLAIMS] = heap->jobs.events[JOBS_QUARANTINE] =
		reclaimer->small.lane.timer;
	reclaimer->quarantine_ends = sparse_new(storage_capacity(&heap->storage, SHM_REGION_SLABS),
						sizeof(*reclaimer->quarantine_ends));
	return error ?: reclaimer->quarantine_ends ? 0 : -ENOMEM;
}

void reclaimer_deinit(struct reclaimer *reclaimer)
{
	lane_deinit(&reclaimer->small.lane);
	lane_deinit(&reclaimer->large.lane);
	swept_slabs_clear(&reclaimer->small.due);
	swept_slabs_clear(&reclaimer->large.due);
	swept_slabs_clear(&reclaimer->quarantined);
	sparse_free(reclaimer->quarantine_ends);
}
