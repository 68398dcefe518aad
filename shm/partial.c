#include "shm/partial.h"

void partial_repair(const struct shm_view *view, uint32_t mark)
{
	struct shm_mark_node *node;

	for (int level = 0; level < SHM_MARK_LEVELS && (node = partial_node(view, mark)); level++) {
		if (!(load_ordered(&node->marks) & bit64(mark)))
			fetch_or(&node->marks, bit64(mark));
		mark = load_relaxed(&node->parent_mark);
	}
}

void partial_mark(const struct shm_view *view, uint32_t mark)
{
	struct shm_mark_node *leaf = partial_node(view, mark);

	if (!leaf)
		return;
	fetch_or(&leaf->marks, bit64(mark));
	partial_repair(view, load_relaxed(&leaf->parent_mark));
}

void partial_unmark(const struct shm_view *view, uint32_t mark)
{
	struct shm_mark_node *node = partial_node(view, mark);

	if (!node)
		return;
	__atomic_fetch_add(&node->unmarks, 1, __ATOMIC_SEQ_CST);
	fetch_and(&node->marks, ~bit64(mark));
}

void partial_clear_gaps(const struct shm_view *view, uint32_t mark)
{
	struct shm_mark_node *node;

	for (int level = 0; level < SHM_MARK_LEVELS && (node = partial_node(view, mark)); level++) {
		for (int shift = 0; shift < SHM_PACKED_ALIGNS; shift++)
			if (load_ordered(&node->gaps[shift]))
				store_ordered(&node->gaps[shift], 0);
		mark = load_relaxed(&node->parent_mark);
	}
}

void partial_mark_packed(const struct shm_view *view, struct shm_slab *slab, uint32_t mark)
{
	store_ordered(&slab->gap, 0);
	partial_mark(view, mark);
	partial_clear_gaps(view, mark);
}

/* Clears the mark of an empty node. The daemon may have replaced the node meanwhile, so the second
 * read is of whichever node is there now. */
static void node_prune(const struct shm_view *view, const struct shm_mark_node *node)
{
	uint32_t above = load_relaxed(&node->parent_mark);
	const struct shm_mark_node *parent = partial_node(view, above);

	if (!parent)
		return;
	partial_unmark(view, above);
	node = partial_node(view, load_ordered(&parent->children[above % 64]) << 6);
	if (node && load_ordered(&node->marks))
		partial_mark(view, above);
}

/* Descends toward `*position`. Where that leads nowhere, moves it past the dead end. */
static uint32_t partial_descend(const struct shm_view *view, uint32_t next, uint32_t *position)
{
	for (uint32_t level = SHM_MARK_LEVELS; next && level--;) {
		const struct shm_mark_node *node = &view->marks[next];
		uint32_t shift = 6 * level;
		uint32_t from = *position >> shift;
		uint64_t marks = load_ordered(&node->marks);
		uint64_t ahead = marks >> from % 64;

		if (!ahead) {
			if (!marks)
				node_prune(view, node);
			*position = (from / 64 + 1) * 64 << shift;
			return 0;
		}

		uint32_t child = from + lowest_bit(ahead);

		next = load_acquire(&node->children[child % 64]);
		if (!next || !level)
			*position = (child + 1) << shift;
		else if (child != from)
			*position = child << shift;
	}
	return next;
}

uint32_t partial_next(const struct shm_view *view, uint32_t root, uint32_t *position)
{
	uint32_t slab = 0;

	while (root && !slab && *position < SHM_MAX_POOL_SLABS)
		slab = partial_descend(view, root, position);
	return slab;
}

struct pool_walk pool_walk_start(const struct shm_view *view, uint32_t cache, uint32_t arena)
{
	return (struct pool_walk){ .view = view,
				   .root = load_acquire(&view_pool(view, cache, arena)->root) };
}

static const struct shm_mark_node *branch_at(const struct shm_view *view, uint32_t node,
					     uint32_t position)
{
	for (uint32_t level = SHM_MARK_LEVELS - 1; node && level > 1; level--)
		node = load_acquire(&view->marks[node].children[(position >> 6 * level) % 64]);
	return node ? &view->marks[node] : NULL;
}

/* Finds the next leaf. Branches may have gaps, but the first one that is missing ends the walk. */
static const struct shm_mark_node *walk_find_leaf(struct pool_walk *walk)
{
	const struct shm_mark_node *branch;

	while (walk->position < SHM_MAX_POOL_SLABS &&
	       (branch = branch_at(walk->view, walk->root, walk->position))) {
		do {
			uint32_t leaf = load_acquire(&branch->children[walk->position / 64 % 64]);

			if (leaf)
				return &walk->view->marks[leaf];
			walk->position += 64;
		} while (walk->position % (64 * 64));
	}
	return NULL;
}

const struct shm_mark_node *pool_walk_next_leaf(struct pool_walk *walk)
{
	const struct shm_mark_node *leaf = walk_find_leaf(walk);

	walk->position += leaf ? 64 : 0;
	return leaf;
}

uint32_t pool_walk_next(struct pool_walk *walk)
{
	uint32_t slab = 0;

	while (!slab) {
		if (walk->position % 64 == 0)
			walk->leaf = walk_find_leaf(walk);
		if (!walk->leaf)
			break;
		slab = load_acquire(&walk->leaf->children[walk->position++ % 64]);
	}
	return slab;
}
