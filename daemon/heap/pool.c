#include "daemon/heap/state.h"

#include <errno.h>

static uint64_t pools_bytes(const struct heap *heap)
{
	return (uint64_t)SHM_MAX_CACHES * heap->arenas.count * sizeof(struct pool);
}

static uint64_t node_limit(const struct heap *heap)
{
	return heap->constants->format.regions[SHM_REGION_MARKS].count;
}

/* Makes sure that leaf_add() cannot fail. */
static int leaf_prepare(struct heap *heap, struct pool *pool)
{
	if (pool->leaf_count == SHM_MAX_POOL_SLABS / 64 ||
	    heap->pools.node_count + SHM_MARK_LEVELS > node_limit(heap))
		return -ENOSPC;
	if (pool->leaf_count & (pool->leaf_count - 1))
		return 0;

	uint32_t *leaves =
		reallocarray(pool->leaves, MAX(2 * pool->leaf_count, 1), sizeof(*leaves));

	if (!leaves)
		return -ENOMEM;
	pool->leaves = leaves;
	return 0;
}

/* Nodes are numbered in the order of their making, which the ledger's leaves fix. */
static void leaf_add(struct pools *pools, struct pool *pool)
{
	uint32_t number = pool->leaf_count++;

	for (uint32_t level = SHM_MARK_LEVELS; level--;) {
		if (number % (UINT32_C(1) << 6 * level))
			continue;

		uint32_t parent = level + 1 < SHM_MARK_LEVELS ? pool->newest[level + 1] : 0;
		uint32_t place = parent ? (number >> 6 * level) % 64 : 0;

		pool->newest[level] = pools->node_count++;
		pools->nodes[pool->newest[level]] = (struct mark_node){
			.parent_mark = parent << 6 | place,
			.pool = (uint32_t)(pool - pools->all),
			.leaf_number = level ? 0 : number + 1,
		};
		pools->nodes[parent].children |= bit64(place);
	}
	pool->leaves[number] = pool->newest[0];
	pools->leaf_count++;
}

static void nodes_show(struct heap *heap, uint32_t first)
{
	heap_raise_limit(heap, mark_nodes, heap->pools.node_count);
	for (uint32_t index = first; index < heap->pools.node_count; index++) {
		const struct mark_node *node = &heap->pools.nodes[index];
		uint32_t above = node->parent_mark;

		store_relaxed(&heap->view.marks[index].parent_mark, above);
		store_release(above ? &heap->view.marks[above / 64].children[above % 64]
				    : &heap->view.pools[node->pool].root,
			      index);
	}
}

int pools_load(struct heap *heap, struct failure *failure)
{
	struct pools *pools = &heap->pools;
	uint32_t count = ledger_get(&heap->ledger, LEDGER_LEAVES);

	pools->all = sparse_new(pools_bytes(heap));
	pools->nodes = sparse_new(node_limit(heap) * sizeof(*pools->nodes));
	pools->node_count = 1;
	if (!pools->all || !pools->nodes)
		return fail_metadata(failure);
	for (uint32_t index = 0; index < count; index++) {
		struct ledger_leaf leaf;
		enum ledger_state state = ledger_read(&heap->ledger, LEDGER_LEAVES, index, &leaf);

		if (state == LEDGER_UNUSED && index + 1 == count)
			break;
		if (state != LEDGER_LIVE || leaf.cache >= heap->caches.count ||
		    leaf.arena >= heap->arenas.count)
			return fail_record(failure, "leaf", index);

		struct pool *pool = heap_pool(heap, leaf.cache, leaf.arena);
		int error = leaf_prepare(heap, pool);

		if (error)
			return error == -ENOMEM ? fail_metadata(failure)
						: fail_record(failure, "leaf", index);
		leaf_add(pools, pool);
	}
	return 0;
}

int pools_restore(struct heap *heap)
{
	int error = metadata_table_reach(&heap->regions[SHM_REGION_MARKS], heap->pools.node_count);

	if (!error)
		nodes_show(heap, 1);
	return error;
}

void pools_deinit(struct heap *heap)
{
	struct pools *pools = &heap->pools;

	for (size_t at = 0; pools->all && at < (size_t)heap->caches.count * heap->arenas.count;
	     at++) {
		free(pools->all[at].leaves);
		free(pools->all[at].unattended_job);
	}
	sparse_free(pools->all, pools_bytes(heap));
	if (pools->nodes)
		sparse_free(pools->nodes, node_limit(heap) * sizeof(*pools->nodes));
}

static int pool_extend(struct heap *heap, uint32_t cache, uint32_t arena)
{
	struct pools *pools = &heap->pools;
	struct pool *pool = heap_pool(heap, cache, arena);
	struct ledger_leaf leaf = { .cache = (uint16_t)cache, .arena = (uint16_t)arena };
	uint32_t first = pools->node_count;

	if (leaf_prepare(heap, pool) ||
	    metadata_table_reach(&heap->regions[SHM_REGION_MARKS], first + SHM_MARK_LEVELS) ||
	    ledger_reserve(&heap->ledger, LEDGER_LEAVES, pools->leaf_count))
		return -ENOMEM;
	ledger_commit(&heap->ledger, LEDGER_LEAVES, pools->leaf_count, &leaf, LEDGER_LIVE);
	leaf_add(pools, pool);
	nodes_show(heap, first);
	return 0;
}

uint32_t pool_find_mark(struct heap *heap, uint32_t cache, uint32_t arena)
{
	struct pool *pool = heap_pool(heap, cache, arena);

	for (;; pool->first_open_leaf++) {
		if (pool->first_open_leaf == pool->leaf_count && pool_extend(heap, cache, arena))
			return 0;

		uint32_t leaf = pool->leaves[pool->first_open_leaf];
		uint64_t open = ~heap->pools.nodes[leaf].children;

		if (open)
			return leaf << 6 | lowest_bit(open);
	}
}

bool pool_mark_is_free(const struct heap *heap, const struct pool *pool, uint32_t mark)
{
	if (mark / 64 >= heap->pools.node_count)
		return false;

	const struct mark_node *node = &heap->pools.nodes[mark / 64];

	return node->leaf_number && node->pool == pool - heap->pools.all &&
	       !(node->children & bit64(mark));
}

void pool_add(struct heap *heap, struct pool *pool, const struct ledger_slab *slab)
{
	heap->pools.nodes[slab->mark / 64].children |= bit64(slab->mark);
	pool->slabs++;
	pool->objects += slab->objects;
	pool->kept_objects += slab->kept ? slab->objects : 0;
	pool->pages += slab->pages;
}

void pool_remove(struct heap *heap, struct pool *pool, const struct ledger_slab *slab)
{
	struct mark_node *leaf = &heap->pools.nodes[slab->mark / 64];

	leaf->children &= ~bit64(slab->mark);
	pool->first_open_leaf = MIN(pool->first_open_leaf, leaf->leaf_number - 1);
	pool->slabs--;
	pool->objects -= slab->objects;
	pool->kept_objects -= slab->kept ? slab->objects : 0;
	pool->pages -= slab->pages;
	pool->next_batch /= 2;
}

void pool_forget(struct heap *heap, uint32_t cache, uint32_t arena)
{
	heap_pool(heap, cache, arena)->tally = (struct tally){ 0 };
	store_relaxed(&view_pool(&heap->view, cache, arena)->exhausted, 0);
	store_relaxed(&view_pool(&heap->view, cache, arena)->wanted_size, 0);
	view_pool(&heap->view, cache, arena)->events = (struct shm_events){ 0 };
}

void pools_reopen(struct heap *heap)
{
	for (uint32_t cache = 0; cache < heap->caches.count; cache++) {
		uint32_t pages = heap->caches.all[cache].geometry.pages;

		if (!cache_room(heap, cache))
			continue;
		for (uint32_t arena = 0; arena < heap->arenas.count; arena++) {
			uint32_t *exhausted = &view_pool(&heap->view, cache, arena)->exhausted;
			uint32_t refused = load_relaxed(exhausted);

			if (refused &&
			    heap->arenas.all[arena].buddy.free_pages >= (pages ?: refused))
				store_relaxed(exhausted, 0);
		}
	}
}
