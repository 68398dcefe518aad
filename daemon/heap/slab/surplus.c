/* Retires the empty slabs of other caches while one grows, so that growth reuses their pages. A
 * sweep would come too late: each cache in turn would spread over fresh blocks, and a few survivors
 * would then pin them all.
 *
 * A cursor goes round each arena's pools and their marked slabs. Every page that is granted pays
 * for one step of it, so the cost follows the growth, whatever the heap holds. */
#include "base/clock.h"
#include "daemon/heap/slab/slabs.h"

enum {
	MOST_CREDIT = 2 * SHM_BLOCK_PAGES,
	/* A pool that has had to grow again this often after it lost slabs is in cyclic use. */
	REGROWTHS_TO_SPARE = 2,
	/* For each slab that a pass has found in use, the pool's next pass waits for this much
	 * growth. */
	REST_PAGES = 16,
};

/* A pool is spared until it has not grown for this long. */
#define SPARED_FOR (5 * SECOND)

void surplus_note_growth(struct slabs *slabs, struct pool *pool, uint32_t arena, uint64_t pages)
{
	struct surplus_cursor *cursor = &slabs->surplus_cursors[arena];
	int64_t now = clock_now();

	cursor->granted_pages += pages;
	cursor->credit = (uint32_t)MIN(cursor->credit + pages, MOST_CREDIT);
	if (now - pool->grown_at > SPARED_FOR)
		pool->regrowths = 0;
	pool->regrowths += pool->lost_slabs;
	pool->lost_slabs = false;
	pool->grown_at = now;
	pool->rests_until = 0;
}

/* DMA slabs stay until their cache ends, and large objects have their own limits (large.c).
 * Retiring a debugged slab would hide its damage, which only the sweep looks for. */
static bool pool_may_lose(const struct slabs *slabs, uint32_t index, const struct pool *pool)
{
	const struct cache *cache = &slabs->caches.all[index];

	return index != SHM_LARGE_CACHE && pool->slabs > cache->min_partial &&
	       !(cache->shared.flags & SHM_CACHE_DMA) &&
	       !(cache->shared.debug & SHM_DEBUG_STORED) &&
	       (pool->regrowths < REGROWTHS_TO_SPARE || clock_now() - pool->grown_at > SPARED_FOR);
}

/* Returns false if the credit ran out before the pool's end. */
static bool pool_trim(struct slabs *slabs, struct pool *pool, struct surplus_cursor *cursor)
{
	struct surplus_pass *pass = &cursor->pass;

	for (; cursor->credit; cursor->credit--) {
		uint32_t id = pool_next_marked(slabs, pool, &pass->position);

		if (!id) {
			pool->rests_until =
				cursor->granted_pages + (uint64_t)pass->busy_slabs * REST_PAGES;
			return true;
		}

		const struct ledger_slab *slab = ledger_at(slabs->ledger, LEDGER_SLABS, id);

		if (slab->kept || !slab_is_spent(slabs, id))
			pass->busy_slabs++;
		else if (pass->empty_slabs++ >= slabs->caches.all[cursor->cache].min_partial)
			pool->lost_slabs |= slab_retire(slabs, id);
	}
	return false;
}

void surplus_retire(struct slabs *slabs, uint32_t arena, uint32_t growing_cache)
{
	struct surplus_cursor *cursor = &slabs->surplus_cursors[arena];

	for (uint32_t left = slabs->caches.count; left && cursor->credit; left--) {
		struct pool *pool = pool_at(slabs, cursor->cache, arena);

		if (cursor->cache != growing_cache && pool->rests_until <= cursor->granted_pages &&
		    pool_may_lose(slabs, cursor->cache, pool) && !pool_trim(slabs, pool, cursor))
			return;
		cursor->credit--;
		cursor->cache = (cursor->cache + 1) % slabs->caches.count;
		cursor->pass = (struct surplus_pass){ 0 };
	}
}
