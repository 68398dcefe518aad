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
	*root = view_pool(&heap->view, cache.index, 0)->root;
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
				&heap->view, heap->view.slabs[slabs[at]].mark);
		}
		for (uint32_t at = 0; at < SLABS; at++)
			if (marked[at])
				assert_int_equal(partial_next(&heap->view, root, &position),
						 slabs[at]);
		assert_int_equal(partial_next(&heap->view, root, &position), 0);
	}
}

static void test_searches_prune_empty_nodes_and_a_mark_restores_them(void)
{
	uint32_t root;
	struct heap *heap = heap_with_slabs(1, &root);
	uint32_t mark = heap->view.slabs[slabs[0]].mark;

	partial_unmark(&heap->view, mark);
	for (int level = 1; level < SHM_MARK_LEVELS; level++)
		assert_int_equal(partial_next(&heap->view, root, &(uint32_t){ 0 }), 0);
	assert_int_equal(heap->view.marks[root].marks, 0);
	partial_mark(&heap->view, mark);
	assert_int_equal(partial_next(&heap->view, root, &(uint32_t){ 0 }), slabs[0]);
}

static void test_a_neighbour_finishes_the_marking_of_a_stopped_client(void)
{
	uint32_t root;
	struct heap *heap = heap_with_slabs(2, &root);

	heap->view.marks[root].marks = 0;
	partial_mark(&heap->view, heap->view.slabs[slabs[1]].mark);
	assert_int_equal(partial_next(&heap->view, root, &(uint32_t){ 0 }), slabs[0]);
}

static void test_marking_ends_on_a_damaged_tree(void)
{
	uint32_t root;
	struct heap *heap = heap_with_slabs(1, &root);
	uint32_t mark = heap->view.slabs[slabs[0]].mark;

	heap->view.marks[mark / 64].parent_mark = mark + 1;
	partial_mark(&heap->view, mark);
	heap->view.marks[mark / 64].parent_mark = UINT32_MAX;
	partial_mark(&heap->view, mark);
	assert_int_equal(heap->view.marks[mark / 64].marks, 3);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_search_yields_just_the_marked_slabs_in_order),
		TEST(test_searches_prune_empty_nodes_and_a_mark_restores_them),
		TEST(test_a_neighbour_finishes_the_marking_of_a_stopped_client),
		TEST(test_marking_ends_on_a_damaged_tree),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
