/* Partial sets. Each pool has one mark for each slab, which says that it may have FREE words.
 *
 * Theory: a set is a 64-way tree of bitmaps, SHM_MARK_LEVELS deep. A bit in a leaf marks a slab,
 * and a bit higher up marks a node that has marks. Only the daemon extends a tree, and it may move
 * a leaf that has no slabs to another tree (daemon/heap/slab/pool.h).
 * Invariant: Safety needs none, since a mark is only a hint.
 * Writers:   Whoever stores FREE then sets the slab's mark. Only the slab's freezer clears that
 *            mark, and it reads the words afterwards. A search clears the mark of an empty node,
 *            and reads that node again afterwards.
 * Order:     The setter and the clearer each write, then read what the other writes, all
 *            sequentially consistent. So at least one sees the other, and a needed mark survives.
 * Crash:     A sweep restores the marks that a stopped or dead client failed to set. */
#pragma once

#include "shm/view.h"

/* Returns the node that has `mark`, or NULL if there is none. */
static inline struct shm_mark_node *partial_node(const struct shm_view *view, uint32_t mark)
{
	uint32_t node = mark / 64;

	return node && node < load_acquire(&view->limits->mark_nodes) ? &view->marks[node] : NULL;
}

/* Sets `mark` and the marks above it. It is safe on a damaged tree. */
void partial_mark(const struct shm_view *view, uint32_t mark);
void partial_unmark(const struct shm_view *view, uint32_t mark);
/* As partial_mark(), but it does not write a bit that is set already. */
void partial_repair(const struct shm_view *view, uint32_t mark);

/* Clears the `gaps` (packed.h) of the node that has `mark`, and of those above it. */
void partial_clear_gaps(const struct shm_view *view, uint32_t mark);
/* As partial_mark() for a packed slab that has gained room, whose hints it also clears. */
void partial_mark_packed(const struct shm_view *view, struct shm_slab *slab, uint32_t mark);

/* Returns the first marked slab at or after `*position`, or 0, and moves `*position` past it.
 * Filling slabs from the front lets those at the back empty. It trusts the tree, so the daemon must
 * not call it. */
uint32_t partial_next(const struct shm_view *view, uint32_t root, uint32_t *position);

/* A walk over all slabs of a pool, marked or not. It too is for clients only. While the daemon
 * moves a leaf, the walk may also yield slabs of another pool, or one slab twice. */
struct pool_walk {
	const struct shm_view *view;
	const struct shm_mark_node *leaf;
	uint32_t root;
	uint32_t position;
};

struct pool_walk pool_walk_start(const struct shm_view *view, uint32_t cache, uint32_t arena);
/* Returns the next slab, or 0 after the last. */
uint32_t pool_walk_next(struct pool_walk *walk);
/* Returns the next leaf, or NULL after the last. A walk is by leaves or by slabs, never both. */
const struct shm_mark_node *pool_walk_next_leaf(struct pool_walk *walk);
