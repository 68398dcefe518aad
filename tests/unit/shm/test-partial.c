#include "shm/partial.h"
#include "tests/unit/rig.h"

enum {
	SLABS = 4500, /* enough for a second node above the leaves */
};

static uint32_t slabs[SLABS];

static struct heap *heap_with_slabs(uint32_t count, uint32_t *root)
{
	struct heap_settings settings = rig_settings();

	settings.min_partial = SLABS;
	settings.size = 256 * MIB;

	struct heap *heap = rig_start(settings);
	struct heap_cache_id cache = rig_cache(heap, "things", 128);

	for (uint32_t at = 0; at < count; at++)
		slabs[at] = rig_grow(heap, cache);
	*root = view_pool(&heap->storage.view, cache.index, 0)->root;
	return heap;
}

static void test_a_search_yields_just_the_marked_slabs_in_order(void)
{
	static bool marked[SLABS];
	uint64_t random = random_seed(3);
	uint32_t root;
	struct heap *heap = heap_with_slabs(SLABS, &root);

	for (int round = 0; round < 200; round++) {
		uint64_t one_in = random_size(&random, 13);
		uint32_t position = 0;

		for (uint32_t at = 0; at < SLABS; at++) {
			marked[at] = !random_below(&random, one_in);
			(marked[at] ? partial_mark : partial_unmark)(
				&heap->storage.view, heap->storage.view.slabs[slabs[at]].mark);
		}
		for (uint32_t at = 0; at < SLABS; at++)
			if (marked[at])
				assert_int_equal(partial_next(&heap->storage.view, root, &position),
						 slabs[at]);
		assert_int_equal(partial_next(&heap->storage.view, root, &position), 0);
	}
}

static void test_searches_prune_empty_nodes_and_a_mark_restores_them(void)
{
	uint32_t root;
	struct heap *heap = heap_with_slabs(1, &root);
	uint32_t mark = heap->storage.view.slabs[slabs[0]].mark;

	partial_unmark(&heap->storage.view, mark);
	for (int level = 1; level < SHM_MARK_LEVELS; level++)
		assert_int_equal(partial_next(&heap->storage.view, root, &(uint32_t){ 0 }), 0);
	assert_int_equal(heap->storage.view.marks[root].marks, 0);
	partial_mark(&heap->storage.view, mark);
	assert_int_equal(partial_next(&heap->storage.view, root, &(uint32_t){ 0 }), slabs[0]);
}

static void test_a_neighbour_finishes_the_marking_of_a_stopped_client(void)
{
	uint32_t root;
	struct heap *heap = heap_with_slabs(2, &root);

	heap->storage.view.marks[root].marks = 0;
	partial_mark(&heap->storage.view, heap->storage.view.slabs[slabs[1]].mark);
	assert_int_equal(partial_next(&heap->storage.view, root, &(uint32_t){ 0 }), slabs[0]);
}

static void test_marking_ends_on_a_damaged_tree(void)
{
	uint32_t root;
	struct heap *heap = heap_with_slabs(1, &root);
	uint32_t mark = heap->storage.view.slabs[slabs[0]].mark;

	heap->storage.view.marks[mark / 64].parent_mark = mark + 1;
	partial_mark(&heap->storage.view, mark);
	heap->storage.view.marks[mark / 64].parent_mark = UINT32_MAX;
	partial_mark(&heap->storage.view, mark);
	assert_int_equal(heap->storage.view.marks[mark / 64].marks, 3);
}

static uint32_t slabs_walk(const struct heap *heap, struct heap_cache_id cache)
{
	struct pool_walk walk = pool_walk_start(&heap->storage.view, cache.index, 0);
	uint32_t count = 0;

	for (uint32_t id; (id = pool_walk_next(&walk)); count++)
		assert_int_equal(heap->storage.view.slabs[id].serial, cache.serial);
	return count;
}

/* Counts leaves that do not exist, so that the idle ones seem to abound. */
static void leaves_make_movable(struct heap *heap)
{
	heap->slabs.pools.leaf_count += 1 << 20;
}

static void test_walks_and_searches_go_past_the_gaps_that_leaves_left(void)
{
	uint32_t root;
	struct heap *heap = heap_with_slabs(SLABS, &root);
	struct heap_cache_id other = rig_cache(heap, "others", 128);

	for (uint32_t at = 0; at < SLABS - 1; at++)
		assert_true(slab_retire(&heap->slabs, slabs[at]));
	leaves_make_movable(heap);

	uint32_t leaves = heap->slabs.pools.leaf_count;

	for (uint32_t at = 0; at < SLABS / 64 * 64; at++)
		rig_grow(heap, other);
	assert_int_equal(heap->slabs.pools.leaf_count, leaves);
	assert_int_equal(slabs_walk(heap, other), SLABS / 64 * 64);
	assert_int_equal(slabs_walk(heap, rig_cache(heap, "things", 128)), 1);
	assert_int_equal(partial_next(&heap->storage.view, root, &(uint32_t){ 0 }),
			 slabs[SLABS - 1]);
	rig_sweep(heap);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_search_yields_just_the_marked_slabs_in_order),
		TEST(test_searches_prune_empty_nodes_and_a_mark_restores_them),
		TEST(test_a_neighbour_finishes_the_marking_of_a_stopped_client),
		TEST(test_marking_ends_on_a_damaged_tree),
		TEST(test_walks_and_searches_go_past_the_gaps_that_leaves_left),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
