/* The job of growing a cache. Chooses the arena, and decides what to try before giving up. */
#include "base/size.h"
#include "daemon/heap/state.h"
#include "daemon/heap/sweep/quarantine.h"

#include <errno.h>

/* For this long after a sweep that ran for lack of memory, growth settles for smaller slabs. */
#define RECENT_PRESSURE SECOND

/* Returns the least number of bytes that the job needs. */
static uint64_t growth_bytes(const struct heap *heap, const struct heap_job *job)
{
	const struct cache *cache = &heap->slabs.caches.all[job->cache.index];

	if (job->grow.for_reserve)
		return reserve_shortfall(heap, job) * cache->shared.stride;
	return cache->shared.kind == SHM_CACHE_PACKED
		       ? (uint64_t)cache->geometry.pages << SHM_PAGE_SHIFT
		       : growth_stride(&heap->slabs, job->cache.index, &job->grow);
}

/* Describes the case in which the heap had room, but the kernel refused to back a block. */
static int fail_starved(const struct heap *heap, struct heap_job *job)
{
	if (heap->arenas.all[lowest_bit(job->grow.starved_arenas)].page_kind != PAGES_HUGETLB)
		return shortage_fail(&job->failure, -ENOMEM,
				     heap->storage.files.path ? SHORT_OF_SPACE : SHORT_OF_MEMORY,
				     "more objects");
	return fail(&job->failure, -ENOMEM,
		    "the kernel has no more pages for the heap: the huge page pool or a cgroup's "
		    "limit is used up; raise vm.nr_hugepages, or the cgroup's limit on hugetlb");
}

static int fail_full(const struct heap *heap, struct heap_job *job)
{
	const char *where = job->grow.this_arena && heap->arenas.count > 1 ? " on that node" : "";
	uint64_t align = job->cache.index == SHM_LARGE_CACHE
				 ? job->grow.align
				 : heap->slabs.caches.all[job->cache.index].shared.align;
	uint64_t bytes = growth_bytes(heap, job);
	uint64_t free_pages = 0;
	uint64_t longest = 0;

	for (uint32_t arena = 0; arena < heap->arenas.count; arena++) {
		const struct buddy *buddy = &heap->arenas.all[arena].buddy;

		if (job->grow.this_arena && arena != job->grow.arena)
			continue;
		free_pages += buddy->free_pages;
		longest = MAX(longest,
			      buddy_longest(buddy, (uint32_t)MAX(align >> SHM_PAGE_SHIFT, 1)));
	}
	if (bytes <= free_pages << SHM_PAGE_SHIFT)
		return fail(&job->failure, -ENOMEM,
			    "fragmentation leaves no room for %s%s: %s is free, but the largest "
			    "free run%s is %s; use smaller objects, or raise the size with slubctl "
			    "resize",
			    size_format(bytes).text, where,
			    size_format(free_pages << SHM_PAGE_SHIFT).text,
			    align > SHM_PAGE_SIZE ? " with that alignment" : "",
			    size_format(longest << SHM_PAGE_SHIFT).text);
	return fail(&job->failure, -ENOMEM,
		    "the heap is full%s: no room for %s, with %s of %s free; free objects, or "
		    "raise the size with slubctl resize",
		    where, size_format(bytes).text,
		    size_format(arenas_free_bytes(&heap->arenas)).text,
		    size_format(storage_size(&heap->storage)).text);
}

/* Explains `cause`, a result of grow_step_run(), in the job. Returns the error for the client. */
static int growth_refuse(struct heap *heap, struct heap_job *job, int cause)
{
	/* `cause` comes from the last arena tried. If that one was full, but a nearer one met a
	 * limit while the heap has room, the limit is the better explanation. */
	bool described =
		cause != -ENOMEM || (job->failure.text[0] &&
				     growth_bytes(heap, job) <= arenas_free_bytes(&heap->arenas));

	if (!described && !job->grow.starved_arenas)
		return fail_full(heap, job);
	/* Blocks that were backed for the failed job would keep the file system full. */
	arenas_release_unused(&heap->arenas);
	return described ? -ENOMEM : fail_starved(heap, job);
}

/* Marks the pool as exhausted. Clients then try other arenas first, and calls that may not wait
 * take the refusal as final. */
static void pool_note_refusal(struct heap *heap, const struct heap_job *job, uint32_t arena,
			      enum shm_refusal refusal)
{
	uint64_t pages = job->cache.index == SHM_LARGE_CACHE
				 ? div_round_up(job->grow.size, SHM_PAGE_SIZE)
				 : 1;

	struct shm_pool *pool = view_pool(&heap->storage.view, job->cache.index, arena);

	heap->slabs.pools.refused = true;
	store_relaxed(&pool->refusal, refusal);
	store_release(&pool->exhausted,
		      refusal == SHM_WITHHELD ? 0 : (uint32_t)MIN(pages, UINT32_MAX));
}

/* A call that could not wait and a later one may ask for the same large object. Returns whether the
 * job's is there already, or is no longer wanted. */
static bool large_granted_meanwhile(struct heap *heap, struct heap_job *job)
{
	uint32_t arena = job->grow.arena;
	uint32_t id = pool_at(&heap->slabs, SHM_LARGE_CACHE, arena)->hinted_slab;

	if (job->unattended &&
	    !load_relaxed(&view_pool(&heap->storage.view, SHM_LARGE_CACHE, arena)->wanted_size))
		return true;
	if (!large_awaits(&heap->slabs, id, &job->grow))
		return false;
	job->grow.granted_arena = arena;
	job->grow.granted_slab = id;
	return true;
}

/* Returns whether the pool has grown since the client searched it. The job's result then tells the
 * client to search again. */
static bool grown_meanwhile(struct heap *heap, struct heap_job *job)
{
	uint32_t grants = pool_at(&heap->slabs, job->cache.index, job->grow.arena)->grants;

	if (job->cache.index == SHM_LARGE_CACHE)
		return large_granted_meanwhile(heap, job);
	if (grants == job->grow.grants)
		return false;
	/* The count in the control file may be an earlier daemon's, and would then never match. */
	store_release(&view_pool(&heap->storage.view, job->cache.index, job->grow.arena)->grants,
		      grants);
	job->grow.granted_arena = job->grow.arena;
	job->grow.granted_slab = 0;
	return true;
}

/* Returns whether the end of a quarantine may give the growth what it lacks. The cache's own
 * objects serve as they are. Those of other caches help only if their slabs can then be retired. */
static bool quarantine_may_relieve(const struct heap *heap, const struct heap_job *job)
{
	bool reuses = job->cache.index != SHM_LARGE_CACHE && !job->grow.for_reserve;
	uint64_t bytes = 0;

	if (job->grow.limited)
		return reuses && cache_sum(&heap->slabs, job->cache.index, counts.deferred_objects);
	for (uint32_t arena = 0; arena < heap->arenas.count; arena++) {
		if (job->grow.this_arena && arena != job->grow.arena)
			continue;
		if (reuses &&
		    pool_at(&heap->slabs, job->cache.index, arena)->counts.deferred_objects)
			return true;
		for (uint32_t cache = 0; cache < heap->slabs.caches.count; cache++)
			bytes += pool_at(&heap->slabs, cache, arena)->counts.deferred_slab_bytes;
	}
	return bytes && bytes + arenas_free_bytes(&heap->arenas) >= growth_bytes(heap, job);
}

/* Returns whether the last sweep found free objects that suit the client, and if so names their
 * arena in the job's result. */
static bool free_objects_find(const struct heap *heap, struct heap_job *job)
{
	const uint8_t *nearest = heap->storage.shared_arenas[job->grow.arena].nearest;

	if (job->grow.for_reserve ||
	    heap->slabs.caches.all[job->cache.index].shared.kind != SHM_CACHE_SLABS)
		return false;
	for (uint32_t rank = 0; rank < (job->grow.this_arena ? 1 : heap->arenas.count); rank++) {
		if (pool_at(&heap->slabs, job->cache.index, nearest[rank])
			    ->counts.has_free_objects) {
			job->grow.granted_arena = nearest[rank];
			job->grow.granted_slab = 0;
			return true;
		}
	}
	return false;
}

/* Returns true if a quarantine may yet make room, in which case the job is queued or finished. An
 * unattended job finishes without a refusal, so the call that left the growth hint gets EAGAIN and
 * asks again by itself. */
static bool grow_awaits_quarantine(struct heap *heap, struct heap_job *job)
{
	if (!quarantine_may_relieve(heap, job))
		return false;
	if (!job->unattended && !free_objects_find(heap, job))
		return job_await_quarantine(&heap->jobs, job,
					    QUARANTINE_ROUNDS *
						    quarantine_length(&heap->storage.settings));
	job_finish(job, 0);
	return true;
}

/* Only an audit finds what a killed process left where no hint leads. A client at a limit may retry
 * without end, so it gets one only if its cache may have such objects and the budget allows. */
static bool audit_may_relieve(struct heap *heap, const struct heap_job *job)
{
	if (job->stage == JOB_AUDITED || !scheduler_has_doubts(&heap->scheduler))
		return false;
	return !job->grow.limited ||
	       (cache_sum(&heap->slabs, job->cache.index, counts.ownerless_objects) &&
		scheduler_affords(&heap->scheduler));
}

/* A sweep for this job may have found a group that has ended, and left it for a reclaim. */
static bool grow_awaits_strays(struct heap *heap, struct heap_job *job)
{
	const struct reclaim_lane *lane = &heap->reclaimer.large;

	if (job->grow.awaited_strays ||
	    !(lane->waiting_since || lane->running_since ||
	      load_ordered(&heap->storage.view.header->doorbell.has_strays)))
		return false;
	job->grow.awaited_strays = true;
	job_await_reclaims(&heap->jobs, job);
	return true;
}

/* Tries what could make room, the cheapest first. Returns false if the caller must refuse the job.
 */
static bool grow_awaits_room(struct heap *heap, struct heap_job *job, bool limited)
{
	job->grow.limited = limited;
	if (job->stage == JOB_BEGUN)
		job_await_reclaims(&heap->jobs, job);
	else if (job->stage == JOB_RECLAIMED)
		job_move(&heap->jobs, job, JOBS_NEXT_SWEEP);
	else if (grow_awaits_quarantine(heap, job))
		return true;
	else if (audit_may_relieve(heap, job))
		scheduler_await_audit(&heap->scheduler, job);
	else
		return grow_awaits_strays(heap, job);
	return true;
}

/* No job waits for the quarantine of DMA objects to end, so a refusal mentions any such objects. */
static void grow_fail(struct heap *heap, struct heap_job *job, int error)
{
	struct failure cause = job->failure;
	uint64_t objects = cache_sum(&heap->slabs, job->cache.index, counts.quarantined_objects);

	if (objects)
		failure_describe(&job->failure,
				 "the cache has %lu object%s of dead clients in quarantine, until "
				 "slubd's --dma-quarantine has passed, and %s",
				 objects, objects == 1 ? "" : "s", cause.text);
	job_finish(job, error);
}

static void grow_at_limit(struct heap *heap, struct heap_job *job)
{
	const struct cache *cache = &heap->slabs.caches.all[job->cache.index];

	if (grow_awaits_room(heap, job, true))
		return;
	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		pool_note_refusal(heap, job, arena,
				  cache_sum(&heap->slabs, job->cache.index, counts.free_objects)
					  ? SHM_WITHHELD
					  : SHM_AT_LIMIT);
	grow_fail(heap, job,
		  fail(&job->failure, -EDQUOT,
		       "the cache %s is at its limit of %u objects; free some, or raise it "
		       "with slub_cache_set_limit()",
		       cache->record->name, cache->tuning.limit));
}

/* Tries the arenas from the nearest on. Returns as grow_step_run() does, and stores how many arenas
 * refused. */
static int grow_nearest(struct heap *heap, struct heap_job *job, uint32_t *refusals)
{
	const uint8_t *nearest = heap->storage.shared_arenas[job->grow.arena].nearest;
	uint32_t choices = job->grow.this_arena ? 1 : heap->arenas.count;
	struct grow_step step = {
		.cache = job->cache.index,
		.most_objects = job->grow.for_reserve ? reserve_shortfall(heap, job)
						      : cache_room(&heap->slabs, job->cache.index),
		.settles = job->stage >= JOB_SWEPT ||
			   clock_now() - heap->sweeper.pressed_at < RECENT_PRESSURE,
	};
	int error = -ENOMEM;

	job->failure.text[0] = '\0';
	for (*refusals = 0; *refusals < choices; ++*refusals) {
		step.arena = nearest[*refusals];
		error = grow_step_run(&heap->slabs, &step, &job->grow, &job->failure);
		if (!error || error == -EAGAIN)
			break;
	}
	if (!error)
		scheduler_note_activity(&heap->scheduler);
	return error;
}

/* Queues the job if pages are being backed, or if a sweep or a quarantine may yet make room.
 * Returns false if the caller must still finish the job. */
static bool grow_waits(struct heap *heap, struct heap_job *job, int error)
{
	if (error != -EAGAIN)
		return error && grow_awaits_room(heap, job, error == -EPERM);
	job_move(&heap->jobs, job, JOBS_BACKING);
	return true;
}

static void grow_on_demand(struct heap *heap, struct heap_job *job)
{
	uint32_t refusals;
	int error = grow_nearest(heap, job, &refusals);

	if (grow_waits(heap, job, error))
		return;
	for (uint32_t rank = 0; rank < refusals; rank++)
		pool_note_refusal(heap, job,
				  heap->storage.shared_arenas[job->grow.arena].nearest[rank],
				  SHM_NO_MEMORY);
	if (error)
		grow_fail(heap, job, growth_refuse(heap, job, error));
	else
		job_finish(job, 0);
}

static void grow_reserve_finish(struct heap *heap, struct heap_job *job, int error)
{
	heap_cancel(job);
	reserve_settle(heap, job->cache.index);
	/* A sweep retires the slabs that the failed request was granted. */
	if (error)
		sweeper_want(heap, job->cache.index);
	job_finish(job, error);
}

/* Grants one batch of slabs and queues the job again, so that other jobs run in between. A reserve
 * that cannot fit gets no slabs at all, since a DMA cache would never give them back. */
static void grow_reserve(struct heap *heap, struct heap_job *job)
{
	int error = reserve_begin(heap, job);
	uint64_t bytes = error ? 0 : growth_bytes(heap, job);
	uint32_t refusals;

	if (!bytes) {
		grow_reserve_finish(heap, job, error ?: reserve_commit(heap, job));
		return;
	}
	error = bytes > arenas_free_bytes(&heap->arenas) ? -ENOMEM
							 : grow_nearest(heap, job, &refusals);
	if (!error)
		job_move(&heap->jobs, job, JOBS_FRESH);
	else if (!grow_waits(heap, job, error))
		grow_reserve_finish(heap, job, growth_refuse(heap, job, error));
}

/* If the slab cannot grow where it is, the result names none, and the client moves the object. */
static void grow_in_place(struct heap *heap, struct heap_job *job)
{
	int error = large_extend(&heap->slabs, &job->grow);

	if (error == -EAGAIN) {
		job_move(&heap->jobs, job, JOBS_BACKING);
		return;
	}
	if (!error)
		scheduler_note_activity(&heap->scheduler);
	job->grow.granted_arena = job->grow.arena;
	job->grow.granted_slab = error ? 0 : job->grow.extends;
	job_finish(job, 0);
}

void grow_continue(struct heap *heap, struct heap_job *job)
{
	job->grow.limited = false;
	if (!cache_find(&heap->slabs, job->cache))
		job_finish(job, fail_no_cache(&job->failure));
	else if (job->grow.for_reserve)
		grow_reserve(heap, job);
	else if (job->grow.extends)
		grow_in_place(heap, job);
	else if (grown_meanwhile(heap, job))
		job_finish(job, 0);
	else if (!cache_room(&heap->slabs, job->cache.index))
		grow_at_limit(heap, job);
	else
		grow_on_demand(heap, job);
}

static int grow_check(struct heap *heap, struct heap_job *job)
{
	uint64_t largest = (uint64_t)heap->arenas.all[0].buddy.pages << SHM_PAGE_SHIFT;
	struct failure *failure = &job->failure;

	if (!cache_find(&heap->slabs, job->cache))
		return fail_no_cache(failure);
	if (job->grow.arena >= heap->arenas.count)
		return fail(failure, -EINVAL, "the heap has no arena %u", job->grow.arena);
	if (job->grow.wants_list && job->grow.cpu >= heap->storage.view.cpu_count)
		return fail(failure, -EINVAL, "the heap has no CPU %u", job->grow.cpu);
	if (job->grow.for_reserve)
		return cache_check_own(&heap->slabs, job->cache, "a reserve", failure);
	if (job->cache.index != SHM_LARGE_CACHE)
		return job->grow.extends
			       ? fail(failure, -EINVAL, "only a large object can grow in place")
			       : 0;
	if (!job->grow.size || !is_power_of_two(job->grow.align) ||
	    job->grow.align > SHM_BLOCK_SIZE)
		return fail(
			failure, -EINVAL,
			"a large object needs a size, and an alignment that is a power of two up "
			"to 2 MiB");
	if (job->grow.size <= largest || (job->grow.extends && job->grow.size <= SHM_MAX_SIZE))
		return 0;
	pool_note_refusal(heap, job, job->grow.arena, SHM_NO_MEMORY);
	return fail(failure, -ENOMEM,
		    "a size of %s is more than the %s that the heap has%s; raise it with slubctl "
		    "resize",
		    size_format(job->grow.size).text, size_format(largest).text,
		    heap->arenas.count > 1 ? " on one node" : "");
}

void grow_start(struct heap *heap, struct heap_job *job)
{
	int error = grow_check(heap, job);

	if (error) {
		job_finish(job, error);
		return;
	}
	if (!job->grow.extends && large_prepare(&heap->slabs, job->cache.index, &job->grow))
		sweeper_want(heap, SHM_LARGE_CACHE);
	if (job->cache.index != SHM_LARGE_CACHE && job->grow.wants_list)
		cache_make_list(&heap->slabs, job->cache.index, job->grow.cpu);
	grow_continue(heap, job);
}
