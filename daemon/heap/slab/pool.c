#include "base/clock.h"
#include "daemon/heap/slab/slabs.h"
#include "shm/partial.h"

#include <errno.h>
#include <string.h>

static_assert(SHM_MARK_LEVELS == 4, "a tree has a root, upper nodes, branches and leaves");

enum {
	MAX_LEAVES = SHM_MAX_POOL_SLABS / 64,
	/* Idle leaves are reused once they outnumber the leaves in use by more than this. */
	IDLE_LEAVES_KEPT = 1024,
};

static bool extension_branches(const struct pool *pool, bool only_branch)
{
	return only_branch || pool->leaves_made / 64 == pool->branch_count;
}

/* Allocates what extension_apply() needs, so that it cannot fail. */
static int extension_prepare(struct slabs *slabs, struct pool *pool, bool only_branch)
{
	size_t count = pool->branch_count;

	if (slabs->pools.node_count + SHM_MARK_LEVELS >
	    storage_capacity(slabs->storage, SHM_REGION_MARKS))
		return -ENOSPC;
	if (!extension_branches(pool, only_branch))
		return 0;
	if (count == MAX_LEAVES / 64)
		return -ENOSPC;
	if (count & (count - 1))
		return 0;

	size_t room = MAX(2 * count, 1);
	uint32_t *branches = reallocarray(pool->branches, room, sizeof(*branches));

	if (!branches)
		return -ENOMEM;
	pool->branches = branches;

	uint32_t *leaves = reallocarray(pool->leaves, 64 * room, sizeof(*leaves));

	if (!leaves)
		return -ENOMEM;
	memset(leaves + 64 * count, 0, 64 * (room - count) * sizeof(*leaves));
	pool->leaves = leaves;
	return 0;
}

/* Nodes are numbered in order of creation, so replaying the ledger gives the same numbers. */
static uint32_t node_add(struct pools *pools, const struct pool *pool, uint32_t parent,
			 uint32_t place)
{
	pools->nodes[pools->node_count] = (struct mark_node){
		.parent_mark = parent << 6 | place,
		.pool = (uint32_t)(pool - pools->all),
	};
	pools->nodes[parent].children |= bit64(place);
	return pools->node_count++;
}

static void leaf_list(struct pools *pools, uint32_t index)
{
	struct mark_node *leaf = &pools->nodes[index];

	if (leaf->is_listed)
		return;
	leaf->is_listed = true;
	leaf->next_idle = pools->idle;
	pools->idle = index;
}

/* Returns a leaf without slabs, or 0. The leaf stays listed, because the grant may still fail. */
static uint32_t leaf_find_idle(struct pools *pools)
{
	while (pools->idle && pools->nodes[pools->idle].children) {
		pools->nodes[pools->idle].is_listed = false;
		pools->idle = pools->nodes[pools->idle].next_idle;
	}
	return pools->idle;
}

/* Adds the nodes of one extension. A new leaf starts on the idle stack, outside any tree. */
static void extension_apply(struct pools *pools, struct pool *pool, bool only_branch)
{
	pools->extensions++;
	if (extension_branches(pool, only_branch)) {
		uint32_t number = pool->branch_count++;

		if (!number)
			pool->root = node_add(pools, pool, 0, 0);
		if (number % 64 == 0)
			pool->newest_upper = node_add(pools, pool, pool->root, number / 64);
		pool->branches[number] = node_add(pools, pool, pool->newest_upper, number % 64);
	}
	if (only_branch)
		return;

	uint32_t index = node_add(pools, pool, 0, 0);

	pools->nodes[index].is_leaf = true;
	pools->nodes[index].position = pool->leaves_made++;
	pools->leaf_count++;
	leaf_list(pools, index);
}

static void leaf_attach(struct pools *pools, uint32_t index, struct pool *pool, uint32_t position)
{
	struct mark_node *leaf = &pools->nodes[index];
	uint32_t branch = pool->branches[position / 64];

	leaf->parent_mark = branch << 6 | position % 64;
	leaf->pool = (uint32_t)(pool - pools->all);
	leaf->position = position;
	pools->nodes[branch].children |= bit64(position);
	pool->leaves[position] = index;
	pool->leaf_count = MAX(pool->leaf_count, position + 1);
}

static void leaf_detach(struct slabs *slabs, uint32_t index)
{
	struct mark_node *leaf = &slabs->pools.nodes[index];
	uint32_t above = leaf->parent_mark;

	if (!above)
		return;
	store_release(&slabs->view->marks[above / 64].children[above % 64], 0);
	partial_unmark(slabs->view, above);
	slabs->pools.nodes[above / 64].children &= ~bit64(above);
	slabs->pools.all[leaf->pool].leaves[leaf->position] = 0;
	leaf->parent_mark = 0;
}

static void node_show(struct slabs *slabs, uint32_t index)
{
	const struct mark_node *node = &slabs->pools.nodes[index];
	uint32_t above = node->parent_mark;

	store_relaxed(&slabs->view->marks[index].parent_mark, above);
	if (above)
		store_release(&slabs->view->marks[above / 64].children[above % 64], index);
	else if (!node->is_leaf)
		store_release(&slabs->view->pools[node->pool].root, index);
}

static void nodes_show(struct slabs *slabs, uint32_t first)
{
	storage_raise_limit(slabs->storage, mark_nodes, slabs->pools.node_count);
	for (uint32_t index = first; index < slabs->pools.node_count; index++)
		node_show(slabs, index);
}

int pools_load(struct slabs *slabs, struct failure *failure)
{
	struct pools *pools = &slabs->pools;
	uint32_t count = ledger_appended(slabs->ledger, LEDGER_LEAVES);

	pools->all =
		sparse_new((uint64_t)SHM_MAX_CACHES * slabs->arenas->count, sizeof(*pools->all));
	pools->nodes = sparse_new(storage_capacity(slabs->storage, SHM_REGION_MARKS),
				  sizeof(*pools->nodes));
	pools->node_count = 1;
	if (!pools->all || !pools->nodes)
		return fail_metadata(failure);
	for (uint32_t index = 0; index < count; index++) {
		struct ledger_leaf leaf;

		if (ledger_read(slabs->ledger, LEDGER_LEAVES, index, &leaf) != LEDGER_LIVE ||
		    leaf.cache >= slabs->caches.count || leaf.arena >= slabs->arenas->count)
			return fail_record(failure, "leaf", index);

		struct pool *pool = pool_at(slabs, leaf.cache, leaf.arena);
		int error = extension_prepare(slabs, pool, leaf.only_branch);

		if (error)
			return error == -ENOMEM ? fail_metadata(failure)
						: fail_record(failure, "leaf", index);
		extension_apply(pools, pool, leaf.only_branch);
	}
	return 0;
}

bool pool_load_slab(struct slabs *slabs, struct pool *pool, const struct ledger_slab *slab)
{
	struct pools *pools = &slabs->pools;
	uint32_t index = slab->mark / 64;

	if (index >= pools->node_count || !pools->nodes[index].is_leaf)
		return false;

	const struct mark_node *leaf = &pools->nodes[index];
	uint32_t position = slab->leaf_position ? slab->leaf_position - 1 : leaf->position;

	if (position / 64 >= pool->branch_count)
		return false;
	if (!leaf->parent_mark && !pool->leaves[position] &&
	    (slab->leaf_position || leaf->pool == pool - pools->all))
		leaf_attach(pools, index, pool, position);
	if (pool->leaves[position] != index || leaf->children & bit64(slab->mark))
		return false;
	pool_add(slabs, pool, slab);
	return true;
}

/* Clears the links at positions without a leaf, where an earlier daemon may have had idle ones. */
static void branches_clear_gaps(struct slabs *slabs, const struct pool *pool)
{
	for (uint32_t position = 0; position < 64 * pool->branch_count; position++)
		if (!pool->leaves[position])
			store_relaxed(&slabs->view->marks[pool->branches[position / 64]]
					       .children[position % 64],
				      0);
}

int pools_restore(struct slabs *slabs)
{
	struct pools *pools = &slabs->pools;
	int error = storage_back(slabs->storage, SHM_REGION_MARKS, pools->node_count);

	if (error)
		return error;
	for (uint32_t index = 1; index < pools->node_count; index++) {
		const struct mark_node *node = &pools->nodes[index];
		struct pool *pool = &pools->all[node->pool];

		if (node->is_leaf && !node->parent_mark && !pool->leaves[node->position])
			leaf_attach(pools, index, pool, node->position);
	}
	for (size_t at = 0; at < (size_t)slabs->caches.count * slabs->arenas->count; at++)
		branches_clear_gaps(slabs, &pools->all[at]);
	nodes_show(slabs, 1);
	return 0;
}

static int pool_extend(struct slabs *slabs, struct pool *pool, bool only_branch,
		       struct failure *failure)
{
	struct pools *pools = &slabs->pools;
	uint32_t number = (uint32_t)(pool - pools->all);
	struct ledger_leaf record = { .cache = (uint16_t)(number / slabs->arenas->count),
				      .arena = (uint8_t)(number % slabs->arenas->count),
				      .only_branch = only_branch };
	uint32_t first = pools->node_count;
	int error = extension_prepare(slabs, pool, only_branch)
		?: storage_back(slabs->storage, SHM_REGION_MARKS, first + SHM_MARK_LEVELS)
		?: ledger_reserve(slabs->ledger, LEDGER_LEAVES, pools->extensions);

	if (error)
		return error == -ENOSPC ? shortage_fail_table(failure, -ENOMEM, "partial sets")
					: fail_metadata(failure);
	ledger_commit(slabs->ledger, LEDGER_LEAVES, pools->extensions, &record, LEDGER_LIVE);
	extension_apply(pools, pool, only_branch);
	nodes_show(slabs, first);
	return 0;
}

/* Puts a leaf at `position`. It is a new one, unless many are idle or no new one can be made. */
static int pool_fill_gap(struct slabs *slabs, struct pool *pool, uint32_t position,
			 struct failure *failure)
{
	struct pools *pools = &slabs->pools;
	bool reuses = pools->leaf_count > 2 * pools->used_leaves + IDLE_LEAVES_KEPT;
	int error = 0;

	/* Add a branch first, unless the new leaf's own extension will add it. */
	if (position / 64 == pool->branch_count && (reuses || pool->leaves_made != position))
		error = pool_extend(slabs, pool, true, failure);
	if (!error && !reuses)
		error = pool_extend(slabs, pool, false, failure);

	uint32_t index = leaf_find_idle(pools);

	if (!index || position / 64 == pool->branch_count)
		return error;
	leaf_detach(slabs, index);
	leaf_attach(pools, index, pool, position);
	node_show(slabs, index);
	return 0;
}

/* Returns the first position from `position` on that has no full leaf. */
static uint32_t leaf_next_open(const struct pools *pools, const struct pool *pool,
			       uint32_t position)
{
	for (; position / 64 < pool->branch_count; position = (position / 64 + 1) * 64) {
		uint64_t open =
			~pools->nodes[pool->branches[position / 64]].full_leaves >> position % 64;

		if (open)
			return position + lowest_bit(open);
	}
	return position;
}

/* Returns the first position for the size class of a large object's slab that has no full leaf
 * (shm/slab.h), or MAX_LEAVES. */
static uint32_t large_leaf_open(struct pools *pools, const struct pool *pool, uint32_t arena,
				uint32_t class)
{
	uint16_t *branch = &pools->first_open_branches[arena][class];

	while (*branch < pool->branch_count &&
	       pools->nodes[pool->branches[*branch]].full_leaves & bit64(class))
		++*branch;
	return MIN(*branch * 64U + class, MAX_LEAVES);
}

int pool_find_mark(struct slabs *slabs, uint32_t arena, struct ledger_slab *slab,
		   struct failure *failure)
{
	struct pool *pool = pool_at(slabs, slab->cache, arena);
	uint32_t position =
		slab->cache == SHM_LARGE_CACHE
			? large_leaf_open(&slabs->pools, pool, arena, large_class(slab->stride))
			: MAX_LEAVES;

	if (position == MAX_LEAVES) {
		position = leaf_next_open(&slabs->pools, pool, pool->first_open_leaf);
		pool->first_open_leaf = position;
	}
	if (position == MAX_LEAVES)
		return fail(failure, -ENOMEM,
			    "the cache has its limit of %d slabs on a node; use a second cache, or "
			    "make a new heap with a larger --min-order",
			    SHM_MAX_POOL_SLABS);
	if ((position >= pool->leaf_count || !pool->leaves[position]) &&
	    pool_fill_gap(slabs, pool, position, failure))
		return -ENOMEM;
	slab->mark = pool->leaves[position] << 6 |
		     lowest_bit(~slabs->pools.nodes[pool->leaves[position]].children);
	slab->leaf_position = position + 1;
	return 0;
}

void pool_add(struct slabs *slabs, struct pool *pool, const struct ledger_slab *slab)
{
	struct mark_node *leaf = &slabs->pools.nodes[slab->mark / 64];

	slabs->pools.used_leaves += !leaf->children;
	leaf->children |= bit64(slab->mark);
	if (leaf->children == UINT64_MAX)
		slabs->pools.nodes[leaf->parent_mark / 64].full_leaves |= bit64(leaf->parent_mark);
	pool->slabs++;
	pool->objects += slab->objects;
	pool->kept_objects += slab->kept ? slab->objects : 0;
	pool->pages += slab->pages;
}

void pool_remove(struct slabs *slabs, struct pool *pool, const struct ledger_slab *slab)
{
	struct mark_node *leaf = &slabs->pools.nodes[slab->mark / 64];

	leaf->children &= ~bit64(slab->mark);
	slabs->pools.nodes[leaf->parent_mark / 64].full_leaves &= ~bit64(leaf->parent_mark);
	if (!leaf->children) {
		slabs->pools.used_leaves--;
		leaf_list(&slabs->pools, slab->mark / 64);
	}
	pool->first_open_leaf = MIN(pool->first_open_leaf, leaf->position);
	if (slab->cache == SHM_LARGE_CACHE) {
		uint16_t *branches =
			slabs->pools.first_open_branches[pool - pool_at(slabs, SHM_LARGE_CACHE, 0)];

		branches[leaf->position % 64] =
			(uint16_t)MIN(branches[leaf->position % 64], leaf->position / 64);
	}
	pool->slabs--;
	pool->objects -= slab->objects;
	pool->kept_objects -= slab->kept ? slab->objects : 0;
	pool->pages -= slab->pages;
	pool->next_batch /= 2;
}

void pool_show_kept(struct slabs *slabs, uint32_t mark)
{
	const struct mark_node *leaf = &slabs->pools.nodes[mark / 64];
	uint32_t *end = &slabs->view->pools[leaf->pool].kept_end;
	uint32_t seen = load_relaxed(end);

	store_release(end, MAX(seen, 64 * (leaf->position + 1)));
}

/* Returns the marks from `bit` on, of those children that the node really has. */
static uint64_t marks_from(const struct slabs *slabs, uint32_t node, uint32_t bit)
{
	return (load_relaxed(&slabs->view->marks[node].marks) &
		slabs->pools.nodes[node].children) >>
	       bit % 64;
}

uint32_t pool_next_marked(const struct slabs *slabs, const struct pool *pool, uint32_t *position)
{
	uint32_t id = 0;

	while (!id && *position / 64 < pool->leaf_count) {
		uint32_t at = *position / 64;
		uint64_t leaves = marks_from(slabs, pool->branches[at / 64], at);
		uint64_t marks = leaves & 1 ? marks_from(slabs, pool->leaves[at], *position) : 0;

		if (marks) {
			*position += lowest_bit(marks);
			id = catalog_slab_at(&slabs->catalog,
					     pool->leaves[at] << 6 | (*position)++ % 64);
		} else {
			*position = 64 * (leaves > 1 ? at + 1 + lowest_bit(leaves >> 1)
						     : (at / 64 + 1) * 64);
		}
	}
	return id;
}

void pool_forget(struct slabs *slabs, uint32_t cache, uint32_t arena)
{
	pool_at(slabs, cache, arena)->counts = (struct pool_counts){ 0 };
	pool_at(slabs, cache, arena)->counted_at = clock_now();
	store_relaxed(&view_pool(slabs->view, cache, arena)->exhausted, 0);
	store_relaxed(&view_pool(slabs->view, cache, arena)->wanted_size, 0);
	store_relaxed(&view_pool(slabs->view, cache, arena)->kept_end, 0);
	view_pool(slabs->view, cache, arena)->events = (struct shm_events){ 0 };
}

uint64_t cache_room(const struct slabs *slabs, uint32_t index)
{
	uint64_t limit = slabs->caches.all[index].tuning.limit;

	return limit ? limit - MIN(limit, cache_sum(slabs, index, objects)) : UINT32_MAX;
}

void pools_reopen_cache(struct slabs *slabs, uint32_t cache)
{
	uint32_t pages = slabs->caches.all[cache].geometry.pages;

	if (!cache_room(slabs, cache))
		return;
	for (uint32_t arena = 0; arena < slabs->arenas->count; arena++) {
		uint32_t *exhausted = &view_pool(slabs->view, cache, arena)->exhausted;
		uint32_t refused = load_relaxed(exhausted);

		if (refused && slabs->arenas->all[arena].buddy.free_pages >= (pages ?: refused))
			store_relaxed(exhausted, 0);
	}
}

void pools_reopen(struct slabs *slabs)
{
	for (uint32_t cache = 0; slabs->pools.refused && cache < slabs->caches.count; cache++)
		pools_reopen_cache(slabs, cache);
}

void pools_reopen_all(struct slabs *slabs)
{
	for (size_t at = 0;
	     slabs->pools.refused && at < (size_t)slabs->caches.count * slabs->arenas->count; at++)
		if (load_relaxed(&slabs->view->pools[at].exhausted))
			store_relaxed(&slabs->view->pools[at].exhausted, 0);
	slabs->pools.refused = false;
}
