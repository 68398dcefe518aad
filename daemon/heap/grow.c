#include "daemon/heap/grow.h"

#include "base/clock.h"
#include "base/size.h"
#include "daemon/heap/grant.h"
#include "daemon/heap/state.h"

#include <errno.h>

enum {
	/* A batch doubles with each request, up to these pages and this part of what is free. */
	BATCH_PAGES = SHM_BLOCK_PAGES,
	BATCH_PART = 32,
	TRIMMED_AT_ONCE = 256,
};

#define RECENT_PRESSURE SECOND

bool too_many_ready(const struct heap *heap, uint64_t objects, uint64_t bytes)
{
	return objects > READY_LARGE_OBJECTS ||
	       (objects > 1 && bytes > heap_size(heap) / READY_LARGE_PART);
}

/* The freed large object with this mark, or 0. One that was never taken is still wanted. */
static uint32_t ready_large_at(const struct heap *heap, uint32_t mark)
{
	uint32_t id = load_relaxed(&heap->view.marks[mark / 64].children[mark % 64]);

	if (id >= heap->runs.count || !ledger_is_used(&heap->ledger, LEDGER_SLABS, id))
		return 0;

	const struct ledger_slab *slab = ledger_at(&heap->ledger, LEDGER_SLABS, id);

	return slab->mark == mark && load_relaxed(&heap->view.slabs[id].takes) ? id : 0;
}

/* Looks at up to TRIMMED_AT_ONCE of the pool's ready objects, and counts or retires them. */
static struct holding ready_large_visit(struct heap *heap, const struct pool *pool, bool retire)
{
	struct holding ready = { 0 };

	for (uint32_t number = 0; number < pool->leaf_count && ready.objects < TRIMMED_AT_ONCE;
	     number++) {
		uint32_t leaf = pool->leaves[number];

		for (uint64_t marks = load_relaxed(&heap->view.marks[leaf].marks); marks;
		     marks &= marks - 1) {
			uint32_t id = ready_large_at(heap, leaf << 6 | lowest_bit(marks));

			if (!id)
				continue;
			ready.objects++;
			ready.bytes += slab_describe(heap, id).stride;
			if (retire)
				slab_retire(heap, id);
		}
	}
	return ready;
}

/* All go at once, so that sizes that are no longer wanted cannot keep the places for ever. */
static void ready_large_trim(struct heap *heap, const struct pool *pool)
{
	struct holding ready = ready_large_visit(heap, pool, false);

	if (!too_many_ready(heap, ready.objects, ready.bytes))
		return;
	/* Only the sweep looks for damage first. */
	if (heap->caches.all[SHM_LARGE_CACHE].record->debug)
		cycle_want(heap);
	else
		ready_large_visit(heap, pool, true);
}

static uint64_t job_stride(const struct heap *heap, const struct heap_job *job)
{
	if (job->cache.index == SHM_LARGE_CACHE)
		return round_up(job->grow.size, SHM_PAGE_SIZE);
	return heap->caches.all[job->cache.index].shared.stride;
}

/* A stride includes the pad before its object, unless the object is large. */
static uint32_t job_lead(const struct heap *heap, const struct heap_job *job)
{
	uint32_t pad = heap->caches.all[job->cache.index].shared.left_pad;

	return pad && job->cache.index == SHM_LARGE_CACHE ? MAX(pad, (uint32_t)job->grow.align)
							  : pad;
}

static int slab_place(struct heap *heap, const struct heap_job *job, uint32_t arena,
		      struct ledger_slab *slab)
{
	uint64_t align = slab->cache == SHM_LARGE_CACHE
				 ? job->grow.align
				 : heap->caches.all[slab->cache].record->align;

	slab->objects =
		slab->cache == SHM_LARGE_CACHE
			? 1
			: (uint16_t)(((uint64_t)slab->pages << SHM_PAGE_SHIFT) / slab->stride);
	return arena_find(&heap->arenas.all[arena], slab->pages,
			  (uint32_t)MAX(align >> SHM_PAGE_SHIFT, 1),
			  job->starved_arenas & bit64(arena), &slab->page);
}

/* Smaller slabs waste more, so they are for a heap in which a sweep has just found no more room. */
static int first_slab_place(struct heap *heap, const struct heap_job *job, uint32_t arena,
			    struct ledger_slab *slab)
{
	uint32_t least =
		geometry_least(slab->stride + (slab->cache == SHM_LARGE_CACHE ? slab->lead : 0))
			.pages;
	bool settles = job->swept || clock_now() - heap->cycle.pressed_at < RECENT_PRESSURE;

	uint64_t allowed = cache_room(heap, slab->cache);

	slab->pages = MAX(heap->caches.all[slab->cache].geometry.pages, least);
	if (allowed < heap->caches.all[slab->cache].geometry.objects)
		slab->pages = (uint32_t)div_round_up(allowed * slab->stride, SHM_PAGE_SIZE);
	for (;;) {
		int error = slab_place(heap, job, arena, slab);

		if (error != -ENOMEM || !settles || slab->pages == least)
			return error;
		slab->pages = MAX(slab->pages / 2, least);
	}
}

static void batch_grant(struct heap *heap, const struct heap_job *job, uint32_t index,
			struct ledger_slab *slab)
{
	struct arena *arena = &heap->arenas.all[index];
	struct pool *pool = heap_pool(heap, slab->cache, index);
	uint32_t most = MIN(BATCH_PAGES, arena->buddy.free_pages / BATCH_PART) / slab->pages;
	uint32_t batch = slab->cache == SHM_LARGE_CACHE ? 1 : MIN(pool->next_batch, most);
	uint32_t end = slab->page + slab->pages;

	for (uint32_t granted = 1; granted < batch; granted++) {
		if (cache_room(heap, slab->cache) < slab->objects ||
		    slab_place(heap, job, index, slab) || !slab_grant(heap, index, slab))
			break;
		end = slab->page + slab->pages;
	}
	pool->next_batch = 2 * MAX(batch, 1);
	if (!(job->starved_arenas & bit64(index)))
		arena_read_ahead(arena, end);
}

/* Returns 0, -EAGAIN while pages are being backed, -ENOMEM, or -ENOSPC for lack of metadata. */
static int grow_in(struct heap *heap, struct heap_job *job, uint32_t arena)
{
	struct pool *pool = heap_pool(heap, job->cache.index, arena);
	struct shm_pool *shared = view_pool(&heap->view, job->cache.index, arena);
	struct ledger_slab slab = { .cache = (uint16_t)job->cache.index,
				    .stride = job_stride(heap, job),
				    .lead = job_lead(heap, job) };
	int error = first_slab_place(heap, job, arena, &slab);

	if (!error) {
		job->grown.arena = arena;
		job->grown.slab = slab_grant(heap, arena, &slab);
		error = job->grown.slab ? 0 : -ENOSPC;
	}
	if (!error) {
		batch_grant(heap, job, arena, &slab);
		store_relaxed(&shared->exhausted, 0);
		store_release(&shared->grants, ++pool->grants);
		cycle_note_activity(heap);
	}
	return error;
}

/* Clients then look at other arenas first, and those that may not wait take it as final. */
static void pool_note_refusal(struct heap *heap, const struct heap_job *job, uint32_t arena)
{
	uint64_t pages = job->cache.index == SHM_LARGE_CACHE
				 ? div_round_up(job->grow.size, SHM_PAGE_SIZE)
				 : 1;

	struct shm_pool *pool = view_pool(&heap->view, job->cache.index, arena);

	store_relaxed(&pool->at_limit, job->limited);
	store_release(&pool->exhausted, (uint32_t)MIN(pages, UINT32_MAX));
}

static int fail_full(const struct heap *heap, struct heap_job *job)
{
	uint64_t free_pages = 0;

	if (job->starved_arenas)
		return fail(&job->failure, -ENOMEM, "the kernel has no more pages for the heap: %s",
			    heap->files.path ? "the file system of --backing-dir is full"
					     : "the huge page pool or a cgroup's limit is used up");
	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		free_pages += heap->arenas.all[arena].buddy.free_pages;
	return fail(&job->failure, -ENOMEM,
		    "the heap is full%s: no room for %s, with %s of %s free; free objects, or "
		    "raise the size with slubctl resize",
		    job->grow.this_arena && heap->arenas.count > 1 ? " on that node" : "",
		    size_format(job_stride(heap, job)).text,
		    size_format(free_pages << SHM_PAGE_SHIFT).text,
		    size_format(heap_size(heap)).text);
}

/* Whether the pool has grown since the client searched it. */
static bool grown_meanwhile(struct heap *heap, struct heap_job *job)
{
	uint32_t grants = heap_pool(heap, job->cache.index, job->grow.arena)->grants;

	if (job->cache.index == SHM_LARGE_CACHE || grants == job->grow.grants)
		return false;
	/* The control file's count may be an earlier daemon's. */
	store_release(&view_pool(&heap->view, job->cache.index, job->grow.arena)->grants, grants);
	job->grown.arena = job->grow.arena;
	job->grown.slab = 0;
	return true;
}

/* The cache's CPU lists are drained first, so that the client finds what they held. */
static void grow_at_limit(struct heap *heap, struct heap_job *job)
{
	const struct cache *cache = &heap->caches.all[job->cache.index];

	if (!job->swept && cycle_affords(heap, job)) {
		job_await_sweep(heap, job);
		return;
	}
	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		pool_note_refusal(heap, job, arena);
	job_finish(job, fail(&job->failure, -EDQUOT,
			     "the cache %s is at its limit of %u objects; free some, or raise it "
			     "with slub_cache_set_limit()",
			     cache->record->name, cache->tuning.limit));
}

void grow_continue(struct heap *heap, struct heap_job *job)
{
	const uint8_t *nearest = heap->shared_arenas[job->grow.arena].nearest;
	uint32_t choices = job->grow.this_arena ? 1 : heap->arenas.count;
	uint32_t tried = 0;
	int error = -ENOMEM;

	if (!cache_find(heap, job->cache)) {
		job_finish(job, fail_no_cache(&job->failure));
		return;
	}
	if (grown_meanwhile(heap, job))
		error = 0;
	job->limited = error && !cache_room(heap, job->cache.index);
	if (job->limited) {
		grow_at_limit(heap, job);
		return;
	}
	while (error && error != -EAGAIN && tried < choices)
		error = grow_in(heap, job, nearest[tried++]);

	/* Not while a sweep may yet make room. */
	bool settled = !error || (error != -EAGAIN && job->swept);

	for (uint32_t rank = 0; settled && rank + !error < tried; rank++)
		pool_note_refusal(heap, job, nearest[rank]);
	/* What was backed for it in vain would keep the file system full. */
	if (settled && error && job->starved_arenas)
		arenas_release_unused(&heap->arenas);

	if (error == -EAGAIN)
		job_move(job, &heap->jobs.backing);
	else if (error && !job->swept)
		job_await_sweep(heap, job);
	else if (error == -ENOSPC)
		job_finish(job, fail_metadata(&job->failure));
	else
		job_finish(job, error ? fail_full(heap, job) : 0);
}

static int grow_check(struct heap *heap, struct heap_job *job)
{
	uint64_t largest = (uint64_t)heap->arenas.all[0].buddy.pages << SHM_PAGE_SHIFT;
	struct failure *failure = &job->failure;

	if (!cache_find(heap, job->cache))
		return fail_no_cache(failure);
	if (job->grow.arena >= heap->arenas.count)
		return fail(failure, -EINVAL, "the heap has no arena %u", job->grow.arena);
	if (job->grow.wants_list && job->grow.cpu >= heap->view.cpu_count)
		return fail(failure, -EINVAL, "the heap has no CPU %u", job->grow.cpu);
	if (job->cache.index != SHM_LARGE_CACHE)
		return 0;
	if (!job->grow.size || !is_power_of_two(job->grow.align) ||
	    job->grow.align > SHM_BLOCK_SIZE)
		return fail(
			failure, -EINVAL,
			"a large object needs a size, and an alignment that is a power of two up "
			"to 2 MiB");
	if (job->grow.size <= largest)
		return 0;
	pool_note_refusal(heap, job, job->grow.arena);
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
	if (job->cache.index == SHM_LARGE_CACHE)
		ready_large_trim(heap, heap_pool(heap, SHM_LARGE_CACHE, job->grow.arena));
	else if (job->grow.wants_list)
		cache_make_list(heap, job->cache.index, job->grow.cpu);
	grow_continue(heap, job);
}
