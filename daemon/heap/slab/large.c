/* Decides how much memory large objects may keep without using it: as freed slabs that are ready
 * for reuse, and as tails (shm/slab.h).
 *
 * Reuse:   A freed slab serves an object down to a quarter of its size, as long as the rest is at
 *          most 8 MiB or a fifth of the slab.
 * Growth:  slub_realloc() takes the first way that works: into the tail; for up to 8 MiB, to a
 *          freed slab that leaves a tail of at least 1/4 of the size; in place, over free pages and
 *          freed slabs, with a tail of 1/8; to a new slab, with a tail of 1/2. Only the last two
 *          need the daemon. A tail is shorter where memory is short, so growing fails only if the
 *          object can neither grow in place nor fit beside its old self.
 * Excess:  Freed slabs take too much if they are over a quarter of the arena, and more than the
 *          large objects in use.
 * Release: All freed slabs and tails go before ENOMEM and at a shrink. Each goes once audits have
 *          found it unchanged for 5 s, or a slab after 0.5 s if they take too much. The slabs go
 *          when a cache must grow, none of them fits, and they take too much or number 256; those
 *          of up to 16 MiB that were reused in the last 0.1 s then stay, unless a search has to
 *          pass 256 of them. A slab also goes when a growing object that is 16 MiB smaller
 *          moves. */
#include "base/clock.h"
#include "daemon/heap/slab/slabs.h"

#include <errno.h>

enum {
	READY_PART = 4,	    /* of the arena */
	ROUNDING_PART = 64, /* of the arena: the most that rounding to a size class may add */
	/* A growing object gets a tail of this part of its size. Lengthening a slab costs only a
	 * request, and a move costs a copy. */
	EXTENDED_ROOM_PART = 8,
	MOVED_ROOM_PART = 2,
};

/* A freed slab above this size is retired sooner, so that new objects can take its place. */
#define BIG_SLAB (16 * MIB)
/* A slab that has been reused is expected to be wanted again for this long after its last use. */
#define RECENT_USE (100 * MILLISECOND)

struct ready {
	uint32_t ids[LARGE_MOST_UNSUITABLE];
	uint32_t count;
	uint64_t bytes;
};

static const struct ledger_slab *large_record(const struct slabs *slabs, uint32_t id)
{
	if (!id || !ledger_is_used(slabs->ledger, LEDGER_SLABS, id))
		return NULL;

	const struct ledger_slab *slab = ledger_at(slabs->ledger, LEDGER_SLABS, id);

	return slab->cache == SHM_LARGE_CACHE ? slab : NULL;
}

static void ready_find(const struct slabs *slabs, uint32_t arena, struct ready *ready)
{
	const struct pool *pool = pool_at(slabs, SHM_LARGE_CACHE, arena);
	uint32_t position = 0;

	ready->count = 0;
	ready->bytes = 0;
	for (uint32_t id; ready->count < ARRAY_SIZE(ready->ids) &&
			  (id = pool_next_marked(slabs, pool, &position));) {
		if (!slab_is_spent(slabs, id))
			continue;
		ready->ids[ready->count++] = id;
		ready->bytes += slab_describe(slabs, id).stride;
	}
}

/* Retiring a debugged object would hide its damage, which only the sweep looks for. */
static bool large_is_debugged(const struct slabs *slabs)
{
	return slabs->caches.all[SHM_LARGE_CACHE].record->debug;
}

bool large_is_surplus(const struct slabs *slabs, uint32_t arena, uint64_t bytes)
{
	uint64_t pages = bytes >> SHM_PAGE_SHIFT;

	return pages > slabs->arenas->all[arena].buddy.pages / READY_PART &&
	       2 * pages > pool_at(slabs, SHM_LARGE_CACHE, arena)->pages;
}

static bool slab_fits(const struct slabs *slabs, uint32_t id, const struct heap_growth *growth)
{
	struct shm_slab slab = slab_describe(slabs, id);
	uint64_t size = growth_stride(slabs, SHM_LARGE_CACHE, growth);
	uint64_t room = growth->wants_room ? large_least_room(size) : 0;

	return slab.arena == growth->arena && slab.offset % growth->align == 0 &&
	       slab.stride >= size && slab.stride <= large_limit(size + room);
}

/* The length shows that the slab was made for this size, whatever room it was given. */
bool large_awaits(const struct slabs *slabs, uint32_t id, const struct heap_growth *growth)
{
	if (!large_record(slabs, id) || load_relaxed(&slabs->view->slabs[id].takes) ||
	    load_relaxed(&slabs->view->slabs[id].frozen_by))
		return false;

	struct shm_slab slab = slab_describe(slabs, id);

	return slab_fits(slabs, id, growth) &&
	       slab.length == div_round_up(growth->size, SHM_PAGE_SIZE);
}

/* Returns whether the freed slabs should make way for the growth. If one of them fits, it was freed
 * after the client had looked. Slabs are then being reused, and the others will be wanted too. */
static bool ready_is_unwanted(const struct slabs *slabs, const struct ready *ready, uint32_t cache,
			      const struct heap_growth *growth)
{
	bool too_many = ready->count == ARRAY_SIZE(ready->ids) ||
			large_is_surplus(slabs, growth->arena, ready->bytes);

	if (cache != SHM_LARGE_CACHE)
		return too_many;
	for (uint32_t at = 0; at < ready->count && !growth->wants_room; at++)
		if (slab_fits(slabs, ready->ids[at], growth))
			return false;
	/* Freed slabs must not decide where a very large object goes. */
	return too_many ||
	       placement_is_very_large(&slabs->arenas->all[growth->arena].buddy,
				       (uint32_t)div_round_up(growth->size, SHM_PAGE_SIZE));
}

/* Returns how far it is from `size` up to the next bound between size classes. */
static uint64_t class_shortfall(uint64_t size)
{
	return round_up(size, bit64(log2_floor(size) - 2)) - size;
}

/* A new slab has the exact size, so that any one size can fill the heap. But if a freed one is only
 * a little too small, sizes vary. It is then replaced by one that serves its whole class. */
static uint64_t rounding_choose(struct slabs *slabs, const struct ready *ready,
				const struct heap_growth *growth)
{
	uint64_t size = growth_stride(slabs, SHM_LARGE_CACHE, growth);
	uint64_t rounding = class_shortfall(size);

	if (rounding >> SHM_PAGE_SHIFT >
	    slabs->arenas->all[growth->arena].buddy.pages / ROUNDING_PART)
		return 0;
	for (uint32_t at = 0; at < ready->count; at++) {
		uint64_t stride = slab_describe(slabs, ready->ids[at]).stride;

		if (stride < size && stride + class_shortfall(stride) >= size &&
		    slab_retire(slabs, ready->ids[at]))
			return rounding;
	}
	return 0;
}

/* A growing object takes the place of a much bigger one. Else a program that grows one buffer after
 * another would back new pages for each. */
static bool slab_should_go(struct slabs *slabs, uint32_t id, const struct heap_growth *growth,
			   bool unwanted)
{
	uint64_t stride = slab_describe(slabs, id).stride;

	if (growth->wants_room && stride > growth->size + BIG_SLAB)
		return true;
	return unwanted && (stride > BIG_SLAB || load_relaxed(&slabs->view->slabs[id].takes) < 2 ||
			    large_idle_time(slabs, id, clock_now()) >= RECENT_USE);
}

bool large_prepare(struct slabs *slabs, uint32_t cache, struct heap_growth *growth)
{
	struct ready ready;

	ready_find(slabs, growth->arena, &ready);

	bool unwanted = ready.count && ready_is_unwanted(slabs, &ready, cache, growth);
	bool blocks_search =
		unwanted && cache == SHM_LARGE_CACHE && ready.count == ARRAY_SIZE(ready.ids);

	if (cache == SHM_LARGE_CACHE && growth->wants_room)
		growth->room = growth->size / MOVED_ROOM_PART;
	if (large_is_debugged(slabs))
		return unwanted;
	for (uint32_t at = ready.count; at--;)
		if ((blocks_search || slab_should_go(slabs, ready.ids[at], growth, unwanted)) &&
		    slab_retire(slabs, ready.ids[at]))
			ready.ids[at] = ready.ids[--ready.count];
	if (cache == SHM_LARGE_CACHE && !growth->wants_room)
		growth->room = rounding_choose(slabs, &ready, growth);
	return false;
}

/* Retires the freed large object that starts at `page`, if there is one. The page map proposes it,
 * and the ledger confirms it. */
static bool neighbour_retire(struct slabs *slabs, uint32_t arena, uint32_t page)
{
	uint64_t offset =
		((uint64_t)arena << slabs->view->arena_shift) + ((uint64_t)page << SHM_PAGE_SHIFT);
	const struct shm_page *entry = view_page(slabs->view, offset);
	uint32_t id = entry ? catalog_find(&slabs->catalog, load_relaxed(&entry->first_word)) : 0;

	return large_record(slabs, id) && slab_describe(slabs, id).offset == offset &&
	       slab_is_spent(slabs, id) && slab_retire(slabs, id);
}

/* Returns the end of the free pages from `page` on, after clearing the way toward `wanted_end`. */
static uint32_t way_clear(struct slabs *slabs, uint32_t arena, uint32_t page, uint64_t wanted_end)
{
	const struct buddy *buddy = &slabs->arenas->all[arena].buddy;

	do
		page = page < buddy->pages ? buddy_run_end(buddy, page) : page;
	while (page < wanted_end && neighbour_retire(slabs, arena, page));
	return page;
}

static int slab_lengthen(struct slabs *slabs, uint32_t arena, uint32_t id, uint32_t pages)
{
	const struct ledger_slab *slab = large_record(slabs, id);
	int error = arena_back(&slabs->arenas->all[arena], slab->page + slab->pages,
			       pages - slab->pages);

	if (error)
		return error;
	if (!slab_freeze(&slabs->view->slabs[id], SHM_FROZEN_BY_DAEMON))
		return -ENOMEM;
	error = slab_resize(slabs, id, pages);
	slab_thaw(&slabs->view->slabs[id]);
	return error;
}

/* This changes only the tail, so a request that comes late or twice does no harm. */
int large_extend(struct slabs *slabs, struct heap_growth *growth)
{
	uint32_t id = growth->extends;
	const struct ledger_slab *slab = large_record(slabs, id);

	if (!slab || large_is_debugged(slabs) || growth->starved_arenas)
		return -ENOMEM;
	if (growth->size <= slab->stride)
		return 0;

	uint32_t arena = slab_describe(slabs, id).arena;
	uint64_t least_end = slab->page + div_round_up(growth->size, SHM_PAGE_SIZE);
	uint32_t free_end = way_clear(slabs, arena, slab->page + slab->pages, least_end);

	if (free_end < least_end)
		return -ENOMEM;

	uint32_t least = (uint32_t)least_end - slab->page;
	uint32_t room = MIN(least / EXTENDED_ROOM_PART, free_end - (uint32_t)least_end);
	int error = -ENOMEM;

	if (!growth->cramped)
		error = slab_lengthen(slabs, arena, id, least + room);
	if (error && error != -EAGAIN) {
		/* At a memory limit, only the rest of the last block comes for nothing. */
		growth->cramped = true;
		room = MIN(room, (uint32_t)(round_up(least_end, SHM_BLOCK_PAGES) - least_end));
		error = slab_lengthen(slabs, arena, id, least + room);
	}
	return !error || error == -EAGAIN ? error : -ENOMEM;
}

int64_t large_idle_time(struct slabs *slabs, uint32_t id, int64_t now)
{
	struct large_use *use = &slabs->uses[id];
	uint32_t takes = load_relaxed(&slabs->view->slabs[id].takes);

	if (!use->since || use->takes != takes)
		*use = (struct large_use){ takes, now };
	return now - use->since;
}

bool large_trim(struct slabs *slabs, uint32_t id)
{
	const struct ledger_slab *record = large_record(slabs, id);

	if (!slab_freeze(&slabs->view->slabs[id], SHM_FROZEN_BY_DAEMON))
		return false;

	struct shm_slab slab = slab_describe(slabs, id);
	uint32_t tail = (uint32_t)(slab.stride >> SHM_PAGE_SHIFT) - slab.length;
	bool in_use = word_kind(load_acquire(&slabs->view->words[slab.first_word])) != HOLDER_FREE;

	if (in_use && tail)
		slab_resize(slabs, id, record->pages - tail);
	slab_thaw(&slabs->view->slabs[id]);
	return in_use;
}
