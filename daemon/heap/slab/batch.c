#include "daemon/heap/slab/batch.h"

#include "base/clock.h"
#include "daemon/heap/slab/grant.h"
#include "daemon/heap/slab/reserve.h"
#include "daemon/heap/state.h"

#include <errno.h>

enum {
	/* A batch doubles with each request, up to these pages and this part of what is free. */
	BATCH_PAGES = SHM_BLOCK_PAGES,
	BATCH_PART = 32,
	/* Where memory matters most, or never comes back: up to this part of the pool. */
	THRIFTY_PART = 32,
};

#define RECENT_PRESSURE SECOND

struct batch {
	struct heap *heap;
	const struct heap_job *job;
	const struct cache *cache;
	struct pool *pool;
	struct arena *arena;
	struct ledger_slab slab;
};

uint64_t batch_stride(const struct heap *heap, const struct heap_job *job)
{
	if (job->cache.index == SHM_LARGE_CACHE)
		return round_up(job->grow.size, SHM_PAGE_SIZE);
	return heap->caches.all[job->cache.index].shared.stride;
}

/* Unlike any other object's, a large one's stride does not include the pad before it. */
static uint32_t large_lead(const struct batch *batch)
{
	uint32_t pad = batch->cache->shared.left_pad;

	return pad ? MAX(pad, (uint32_t)batch->job->grow.align) : 0;
}

/* As in SLAB, successive slabs use their slack to start at different cache lines. */
static uint32_t colour_next(const struct batch *batch)
{
	return batch->pool->colour % cache_colours(batch->heap, batch->cache, batch->slab.pages) *
	       cache_colour_step(batch->cache);
}

/* Fills in the rest of a slab that has its number of pages. */
static int slab_place(struct batch *batch)
{
	const struct shm_cache *cache = &batch->cache->shared;
	struct ledger_slab *slab = &batch->slab;
	uint64_t bytes = (uint64_t)slab->pages << SHM_PAGE_SHIFT;
	uint64_t align = cache->align;

	if (cache->kind == SHM_CACHE_LARGE) {
		align = batch->job->grow.align;
		slab->objects = 1;
		slab->lead = large_lead(batch);
	} else if (cache->kind == SHM_CACHE_PACKED) {
		slab->objects = (uint16_t)batch->cache->geometry.objects;
	} else {
		slab->objects = (uint16_t)(bytes / slab->stride);
		slab->lead = cache->left_pad + colour_next(batch);
	}
	return arena_find(batch->arena, slab->pages, (uint32_t)MAX(align >> SHM_PAGE_SHIFT, 1),
			  batch->job->starved_arenas & bit64(batch->arena->index), &slab->page);
}

static uint32_t least_pages(const struct batch *batch)
{
	if (batch->cache->shared.kind == SHM_CACHE_PACKED)
		return batch->cache->geometry.pages;
	return geometry_least(batch->slab.stride +
			      (batch->slab.cache == SHM_LARGE_CACHE ? large_lead(batch) : 0))
		.pages;
}

/* How many more objects the cache may or, for a reserve, must get. */
static uint64_t objects_wanted(const struct batch *batch)
{
	if (batch->slab.kept)
		return reserve_shortfall(batch->heap, batch->job);
	return cache_room(batch->heap, batch->slab.cache);
}

/* Smaller slabs waste more, so they are for a heap in which a sweep has just found no more room. */
static int first_slab_place(struct batch *batch, struct failure *failure)
{
	struct ledger_slab *slab = &batch->slab;
	uint32_t least = least_pages(batch);
	uint64_t wanted = objects_wanted(batch);
	bool settles =
		batch->job->swept || clock_now() - batch->heap->cycle.pressed_at < RECENT_PRESSURE;

	slab->pages = MAX(batch->cache->geometry.pages, least);
	if (wanted < batch->cache->geometry.objects)
		slab->pages = (uint32_t)div_round_up(wanted * slab->stride, SHM_PAGE_SIZE);
	for (;;) {
		int error = slab_place(batch);

		if (!error || error == -EAGAIN)
			return error;
		if (!settles || slab->pages == least)
			return error == -ENOMEM
				       ? error
				       : shortage_fail(failure, -ENOSPC, -error, "more objects");
		slab->pages = MAX(slab->pages / 2, least);
	}
}

static int slab_make(struct batch *batch, uint32_t *id, struct failure *failure)
{
	if (slab_lock(batch->heap, batch->arena->index, &batch->slab, failure))
		return -EPERM;
	if (slab_grant(batch->heap, batch->arena->index, &batch->slab, id, failure)) {
		slab_unlock(batch->heap, batch->arena->index, &batch->slab);
		/* Blocks in flight can neither be counted exactly nor be given back. */
		return batch->heap->arenas.tasks_out ? -EAGAIN : -ENOSPC;
	}
	batch->pool->colour++;
	return 0;
}

static uint32_t slabs_wanted(const struct batch *batch)
{
	const struct shm_cache *cache = &batch->cache->shared;
	uint64_t most =
		MIN(BATCH_PAGES, batch->arena->buddy.free_pages / BATCH_PART) / batch->slab.pages;

	if (cache->kind == SHM_CACHE_LARGE)
		return 1;
	if (batch->slab.kept)
		return BATCH_PAGES / batch->slab.pages;
	if (cache->kind == SHM_CACHE_PACKED || cache->flags & SHM_CACHE_DMA)
		most = MIN(most, batch->pool->slabs / THRIFTY_PART);
	return (uint32_t)MIN(batch->pool->next_batch, most);
}

static void more_slabs_make(struct batch *batch)
{
	struct ledger_slab *slab = &batch->slab;
	uint32_t count = slabs_wanted(batch);
	uint32_t end = slab->page + slab->pages;
	struct failure ignored;
	uint32_t id;

	for (uint32_t made = 1; made < count; made++) {
		if (objects_wanted(batch) < slab->objects || slab_place(batch) ||
		    slab_make(batch, &id, &ignored))
			break;
		end = slab->page + slab->pages;
	}
	batch->pool->next_batch = slab->kept ? 1 : 2 * MAX(count, 1);
	if (!(batch->job->starved_arenas & bit64(batch->arena->index)))
		arena_read_ahead(batch->arena, end);
}

int batch_grant(struct heap *heap, struct heap_job *job, uint32_t arena)
{
	struct shm_pool *shared = view_pool(&heap->view, job->cache.index, arena);
	struct batch batch = {
		.heap = heap,
		.job = job,
		.cache = &heap->caches.all[job->cache.index],
		.pool = heap_pool(heap, job->cache.index, arena),
		.arena = &heap->arenas.all[arena],
		.slab = { .cache = (uint16_t)job->cache.index,
			  .stride = batch_stride(heap, job),
			  .kept = job->reserve.wanted },
	};

	/* Each attempt starts with this arena. */
	if (arena == job->grow.arena)
		job->failure.text[0] = '\0';

	int error = first_slab_place(&batch, &job->failure)
			    ?: slab_make(&batch, &job->grown.slab, &job->failure);

	if (error)
		return error;
	job->grown.arena = arena;
	more_slabs_make(&batch);
	store_relaxed(&shared->exhausted, 0);
	store_release(&shared->grants, ++batch.pool->grants);
	cycle_note_activity(heap);
	return 0;
}
