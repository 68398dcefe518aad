/* Runs one step of a pool's growth, which decides the size, colour and number of the new slabs. */
#include "daemon/heap/slab/slabs.h"

#include <errno.h>

enum {
	/* A batch doubles with each request, up to BATCH_PAGES and 1/BATCH_PART of the free
	 * pages. */
	BATCH_PAGES = SHM_BLOCK_PAGES,
	BATCH_PART = 32,
	/* Packed caches exist to save memory, and DMA caches never return theirs, so their batches
	 * are also limited to 1/THRIFTY_PART of the pool. */
	THRIFTY_PART = 32,
};

struct batch {
	struct slabs *slabs;
	const struct grow_step *step;
	const struct heap_growth *growth;
	const struct cache *cache;
	struct pool *pool;
	struct arena *arena;
	struct ledger_slab slab;
	uint32_t length; /* of a large object */
	uint64_t wanted; /* the objects that are still to be granted, at most */
	uint64_t granted_pages;
};

uint64_t growth_stride(const struct slabs *slabs, uint32_t cache, const struct heap_growth *growth)
{
	return cache == SHM_LARGE_CACHE ? round_up(growth->size, SHM_PAGE_SIZE)
					: slabs->caches.all[cache].shared.stride;
}

/* Returns the padding before a large object, which is not part of its stride as it is for
 * others. */
static uint32_t large_lead(const struct batch *batch)
{
	uint32_t pad = batch->cache->shared.left_pad;

	return pad ? MAX(pad, (uint32_t)batch->growth->align) : 0;
}

/* As in SLAB, successive slabs use their slack to start at different cache lines. */
static uint32_t colour_next(const struct batch *batch)
{
	return batch->pool->colour % cache_colours(batch->slabs, batch->cache, batch->slab.pages) *
	       cache_colour_step(batch->cache);
}

static enum arena_search batch_search(const struct batch *batch)
{
	if (batch->growth->starved_arenas & bit64(batch->arena->index))
		return ARENA_BACKED;
	return batch->growth->cramped ? ARENA_LOWEST : ARENA_BEST;
}

static bool batch_is_very_large(const struct batch *batch)
{
	return placement_is_very_large(&batch->arena->buddy, batch->slab.pages);
}

/* Finds `slab.pages` free pages for the slab, and fills in its object count and its lead. */
static int slab_place(struct batch *batch)
{
	const struct shm_cache *cache = &batch->cache->shared;
	struct ledger_slab *slab = &batch->slab;
	uint64_t bytes = (uint64_t)slab->pages << SHM_PAGE_SHIFT;
	uint64_t align = cache->align;

	if (cache->kind == SHM_CACHE_LARGE) {
		align = batch->growth->align;
		slab->objects = 1;
		slab->lead = large_lead(batch);
	} else if (cache->kind == SHM_CACHE_PACKED) {
		slab->objects = (uint16_t)batch->cache->geometry.objects;
	} else {
		slab->objects = (uint16_t)(bytes / slab->stride);
		slab->lead = cache->left_pad + colour_next(batch);
	}
	return arena_find(batch->arena, slab->pages, (uint32_t)MAX(align >> SHM_PAGE_SHIFT, 1),
			  batch_search(batch), &slab->page);
}

static uint32_t least_pages(const struct batch *batch)
{
	if (batch->cache->shared.kind == SHM_CACHE_PACKED)
		return batch->cache->geometry.pages;
	return geometry_least(batch->slab.stride +
			      (batch->slab.cache == SHM_LARGE_CACHE ? large_lead(batch) : 0))
		.pages;
}

/* Returns the tail for a large object, in bytes. It takes at most half of what the longest free run
 * can spare, and nothing at a memory limit. */
static uint64_t large_room(const struct batch *batch)
{
	const struct heap_growth *growth = batch->growth;
	uint64_t longest = buddy_longest(&batch->arena->buddy,
					 (uint32_t)MAX(growth->align >> SHM_PAGE_SHIFT, 1));
	uint64_t spare = longest - MIN(longest, least_pages(batch));

	if (batch_search(batch) != ARENA_BEST)
		return 0;
	return MIN(growth->room >> SHM_PAGE_SHIFT, spare / 2) << SHM_PAGE_SHIFT;
}

static int first_slab_place(struct batch *batch, struct failure *failure)
{
	struct ledger_slab *slab = &batch->slab;

	slab->stride = growth_stride(batch->slabs, slab->cache, batch->growth);
	if (slab->cache == SHM_LARGE_CACHE) {
		batch->length = (uint32_t)(slab->stride >> SHM_PAGE_SHIFT);
		slab->stride += large_room(batch);
	}

	uint32_t least = least_pages(batch);

	slab->pages = MAX(batch->cache->geometry.pages, least);
	if (batch->wanted < batch->cache->geometry.objects)
		slab->pages = (uint32_t)div_round_up(batch->wanted * slab->stride, SHM_PAGE_SIZE);
	for (;;) {
		int error = slab_place(batch);

		if (!error || error == -EAGAIN)
			return error;
		if (!batch->step->settles || slab->pages == least)
			return error == -ENOMEM
				       ? error
				       : shortage_fail(failure, -ENOSPC, -error, "more objects");
		slab->pages = MAX(slab->pages / 2, least);
	}
}

static int slab_make(struct batch *batch, uint32_t *id, struct failure *failure)
{
	if (dma_lock(batch->slabs, batch->arena->index, &batch->slab, failure))
		return -EPERM;
	if (slab_grant(batch->slabs, batch->arena->index, &batch->slab, batch->length, id,
		       failure)) {
		dma_unlock(batch->slabs, batch->arena->index, &batch->slab);
		/* Blocks in flight cannot be counted exactly or released, so retry when they are
		 * done. */
		return batch->slabs->arenas->tasks_out ? -EAGAIN : -ENOSPC;
	}
	batch->pool->colour++;
	batch->granted_pages += batch->slab.pages;
	batch->wanted -= MIN(batch->wanted, batch->slab.objects);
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
		if (batch->wanted < slab->objects || slab_place(batch) ||
		    slab_make(batch, &id, &ignored))
			break;
		end = slab->page + slab->pages;
	}
	batch->pool->next_batch = slab->kept ? 1 : 2 * MAX(count, 1);
	if (batch_search(batch) != ARENA_BACKED && !batch_is_very_large(batch))
		arena_read_ahead(batch->arena, end);
}

/* The best place may need more blocks and more of the page map than the lowest one does. */
static int first_slab_make(struct batch *batch, struct heap_growth *growth, struct failure *failure)
{
	for (;; growth->cramped = true) {
		int error = first_slab_place(batch, failure)
				    ?: slab_make(batch, &growth->granted_slab, failure);

		if (error != -ENOSPC || growth->cramped)
			return error;
	}
}

int grow_step_run(struct slabs *slabs, const struct grow_step *step, struct heap_growth *growth,
		  struct failure *failure)
{
	struct shm_pool *shared = view_pool(slabs->view, step->cache, step->arena);
	struct batch batch = {
		.slabs = slabs,
		.step = step,
		.growth = growth,
		.cache = &slabs->caches.all[step->cache],
		.pool = pool_at(slabs, step->cache, step->arena),
		.arena = &slabs->arenas->all[step->arena],
		.slab = { .cache = (uint16_t)step->cache, .kept = growth->for_reserve },
		.wanted = step->most_objects,
	};

	surplus_retire(slabs, step->arena, step->cache);

	int error = first_slab_make(&batch, growth, failure);

	if (error)
		return error;
	growth->granted_arena = step->arena;
	more_slabs_make(&batch);
	surplus_note_growth(slabs, batch.pool, step->arena, batch.granted_pages);
	store_relaxed(&shared->exhausted, 0);
	store_release(&shared->grants, ++batch.pool->grants);
	return 0;
}
