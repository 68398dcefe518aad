/* Partial sets: the marks that say which slabs of a pool may have FREE words.
 *
 * Theory: a set is a 64-way tree of bitmaps, SHM_MARK_LEVELS deep, that only the daemon extends.
 *            It also moves leaves without slabs from one tree to another (daemon/heap/slab/pool.h).
 * Invariant: none is needed for safety. A mark is a hint, and the sweep restores those that a
 *            stopped or dead client owes.
 * Writers:   anyone sets a slab's mark after storing FREE. Only the slab's freezer clears it, and
 *            looks at the words afterwards. A searcher clears the mark of an empty node, and
 *            looks at that node afterwards.
 * Order:     each side writes, then reads what the other writes, all sequentially consistent, so
 *            at least one of them sees the other and the mark survives. */
#pragma once

#include "shm/view.h"

/* Sets `mark` and those above it. Safe on a damaged tree. */
void partial_mark(const struct shm_view *view, uint32_t mark);
void partial_unmark(const struct shm_view *view, uint32_t mark);
/* The same as partial_mark(), but without writing what is set already. */
void partial_repair(const struct shm_view *view, uint32_t mark);

/* The first marked slab at or after `*position`, which moves past it; 0 if there is none. Filling
 * slabs from the front lets those at the back drain and be released. For clients only. */
uint32_t partial_next(const struct shm_view *view, uint32_t root, uint32_t *position);

/* Goes through all the slabs of a pool, marked or not. For clients only. While a leaf moves, the
 * walk may also yield slabs of another pool, or one slab twice. */
struct pool_walk {
	const struct shm_view *view;
	const struct shm_mark_node *leaf;
	uint32_t root;
	uint32_t position;
};

struct pool_walk pool_walk_start(const struct shm_view *view, uint32_t cache, uint32_t arena);
/* 0 after the last. */
uint32_t pool_walk_next(struct pool_walk *walk);
