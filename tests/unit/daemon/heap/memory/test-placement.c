/* Simulates workloads in an arena of 1 GiB, which needs no memory but the allocator's tree. */
#include "daemon/heap/memory/placement.h"
#include "tests/support/support.h"

enum {
	MIB_PAGES = MIB / SHM_PAGE_SIZE,
	PAGES = 1024 * MIB_PAGES,
	SLAB_PAGES = 8,
	ROUNDS = 20,
};

struct model {
	struct buddy buddy;
	struct placement placement;
};

static void model_extend(struct model *model, uint32_t pages)
{
	assert_int_equal(buddy_prepare(&model->buddy, pages), 0);
	buddy_extend(&model->buddy, pages);
}

static void model_free(void *context)
{
	buddy_deinit(&((struct model *)context)->buddy);
	free(context);
}

static struct model *model_new(void)
{
	struct model *model = calloc(1, sizeof(*model));

	assert_non_null(model);
	defer(model_free, model);
	model_extend(model, PAGES);
	return model;
}

static struct placed take_aligned(struct model *model, uint32_t count, uint32_t align)
{
	struct placed extent = { placement_find(&model->placement, &model->buddy, count, align),
				 count };

	assert_true(buddy_is_free(&model->buddy, extent.page, count));
	assert_int_equal(extent.page % align, 0);
	buddy_take(&model->buddy, extent.page, count);
	placement_add(&model->placement, &model->buddy, extent);
	return extent;
}

static struct placed take(struct model *model, uint32_t count)
{
	return take_aligned(model, count, 1);
}

static void give(struct model *model, struct placed extent)
{
	if (!extent.count)
		return;
	buddy_give(&model->buddy, extent.page, extent.count);
	placement_remove(&model->placement, extent.page);
}

/* Replaces each of `indexes` objects in turn, with sizes that go from `first` to `last`, and
 * allocates a slab after each version. */
static void versions_run(uint32_t indexes, uint32_t first, uint32_t last, uint32_t align,
			 uint64_t *random)
{
	struct model *model = model_new();
	struct placed alive[2] = { 0 };
	int64_t versions = 10 + (int64_t)random_below(random, 40);

	for (int64_t at = 0; at <= versions; at++) {
		struct placed next = take_aligned(
			model, (uint32_t)(first + ((int64_t)last - first) * at / versions), align);

		take(model, 1 + (uint32_t)random_below(random, PLACEMENT_MOST_SMALL_PAGES));
		give(model, alive[at % indexes]);
		alive[at % indexes] = next;
	}
}

static void test_growing_and_shrinking_versions_can_use_nine_tenths(void)
{
	uint64_t random = random_seed(1);
	uint32_t most = PAGES / 20 * 9;

	for (int round = 0; round < ROUNDS; round++) {
		uint32_t least = most / 16 + (uint32_t)random_below(&random, most / 8 * 7);
		uint32_t align = round % 2 ? 1 : SHM_BLOCK_PAGES;

		versions_run(1, least, most, align, &random);
		versions_run(1, most, least, align, &random);
	}
}

static void test_two_indexes_that_grow_in_turn_share_the_room(void)
{
	uint64_t random = random_seed(2);

	for (int round = 0; round < ROUNDS; round++)
		versions_run(2, 260 * MIB_PAGES + (uint32_t)random_below(&random, 20 * MIB_PAGES),
			     310 * MIB_PAGES, 1, &random);
}

static void test_a_doubling_buffer_reaches_over_half_of_the_arena(void)
{
	struct model *model = model_new();
	struct placed buffer = { 0 };

	for (uint32_t count = 300; count <= 600 * MIB_PAGES; count *= 2) {
		struct placed next = take(model, count);

		take(model, SLAB_PAGES);
		give(model, buffer);
		buffer = next;
	}
}

static void test_slabs_do_not_land_between_large_extents(void)
{
	struct model *model = model_new();
	struct placed large[200];

	for (size_t at = 0; at < ARRAY_SIZE(large); at++) {
		large[at] = take(model, 4 * MIB_PAGES + (uint32_t)at);
		take(model, SLAB_PAGES);
	}
	for (size_t at = 0; at < ARRAY_SIZE(large); at++)
		give(model, large[at]);
	assert_int_equal(buddy_longest(&model->buddy, 1), model->buddy.free_pages);
}

static void test_any_one_size_fills_the_arena(void)
{
	uint64_t random = random_seed(3);

	for (int round = 0; round < 2 * ROUNDS; round++) {
		struct model *model = model_new();
		uint32_t count = MIB_PAGES + (uint32_t)random_size(&random, 17);

		for (uint32_t taken = 0; taken < PAGES / count; taken++)
			take(model, count);
	}
}

static void test_a_lone_extent_stays_near_the_start_and_a_resize_adds_to_the_rest(void)
{
	struct model *model = model_new();

	assert_int_equal(take(model, MIB_PAGES).page, 0);
	assert_in_range(take(model, 300 * MIB_PAGES).page, 0, 17 * MIB_PAGES);
	model_extend(model, 2 * PAGES);
	take(model, 1700 * MIB_PAGES);
}

static void test_a_gap_takes_little_of_the_last_free_pages(void)
{
	struct model *model = model_new();

	take(model, 1016 * MIB_PAGES);
	take(model, 6 * MIB_PAGES);
}

static void test_a_block_sized_extent_gets_a_block(void)
{
	struct model *model = model_new();

	take(model, SLAB_PAGES);
	assert_int_equal(take(model, SHM_BLOCK_PAGES).page % SHM_BLOCK_PAGES, 0);
}

static void test_a_resize_can_leave_more_very_large_extents_than_are_listed(void)
{
	struct model *model = model_new();

	for (int at = 0; at < PLACEMENT_VERY_LARGE_PART; at++)
		take(model, PAGES / PLACEMENT_VERY_LARGE_PART);
	model_extend(model, 2 * PAGES);
	give(model, take(model, PAGES / 2));
	assert_int_equal(model->placement.count, PLACEMENT_VERY_LARGE_PART - 1);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_growing_and_shrinking_versions_can_use_nine_tenths),
		TEST(test_two_indexes_that_grow_in_turn_share_the_room),
		TEST(test_a_doubling_buffer_reaches_over_half_of_the_arena),
		TEST(test_slabs_do_not_land_between_large_extents),
		TEST(test_any_one_size_fills_the_arena),
		TEST(test_a_lone_extent_stays_near_the_start_and_a_resize_adds_to_the_rest),
		TEST(test_a_gap_takes_little_of_the_last_free_pages),
		TEST(test_a_block_sized_extent_gets_a_block),
		TEST(test_a_resize_can_leave_more_very_large_extents_than_are_listed),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
