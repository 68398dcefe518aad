#include "daemon/heap/memory/buddy.h"
#include "tests/support/support.h"

enum {
	MAX_PAGES = 5000,
};

/* One flag for each page. */
struct model {
	struct buddy buddy;
	bool used[MAX_PAGES];
	uint32_t pages;
};

static void model_extend(struct model *model, uint32_t pages)
{
	assert_int_equal(buddy_prepare(&model->buddy, pages), 0);
	buddy_extend(&model->buddy, pages);
	model->pages = pages;
}

static bool model_is_free(const struct model *model, uint32_t page, uint32_t count)
{
	return page + count <= model->pages && !memchr(&model->used[page], true, count);
}

static uint32_t model_find(const struct model *model, uint32_t count, uint32_t align, uint32_t from)
{
	for (uint32_t page = (uint32_t)round_up(from, align); page < model->pages; page += align)
		if (model_is_free(model, page, count))
			return page;
	return BUDDY_NONE;
}

static void assert_counts_agree(const struct model *model)
{
	uint64_t wanted[SHM_MAX_ORDER + 1] = { 0 };
	uint64_t counted[SHM_MAX_ORDER + 1];
	uint32_t free_pages = 0;

	for (uint32_t page = 0; page < model->pages;) {
		uint32_t order = SHM_MAX_ORDER;

		while (order && (page % (1U << order) || !model_is_free(model, page, 1U << order)))
			order--;
		wanted[order] += !model->used[page];
		free_pages += (uint32_t)!model->used[page] << order;
		page += 1U << order;
	}
	buddy_count(&model->buddy, counted);
	assert_memory_equal(counted, wanted, sizeof(wanted));
	assert_int_equal(model->buddy.free_pages, free_pages);
}

static void step_take(struct model *model, uint64_t *random)
{
	uint32_t order = (uint32_t)random_below(random, 10);
	uint32_t count = (uint32_t)random_size(random, 9);
	uint32_t align = random_below(random, 2) ? 1 : 1U << order;
	uint32_t from = random_below(random, 3) ? 0 : (uint32_t)random_below(random, model->pages);
	uint32_t page = buddy_find_run(&model->buddy, count, align, from);
	uint32_t longest = buddy_longest(&model->buddy, align);
	uint32_t end = from;

	while (end < model->pages && !model->used[end])
		end++;
	assert_int_equal(buddy_run_end(&model->buddy, from), end);
	assert_true(!longest || model_find(model, longest, align, 0) != BUDDY_NONE);
	assert_int_equal(model_find(model, longest + 1, align, 0), BUDDY_NONE);
	assert_int_equal(page, model_find(model, count, align, from));
	if (page == BUDDY_NONE)
		return;
	buddy_take(&model->buddy, page, count);
	memset(&model->used[page], true, count);
}

static void step_give(struct model *model, uint64_t *random)
{
	uint32_t page = (uint32_t)random_below(random, model->pages);
	uint32_t most = (uint32_t)random_size(random, 10);
	uint32_t count = 0;

	assert_int_equal(buddy_is_free(&model->buddy, page, most),
			 model_is_free(model, page, most));
	for (; count < most && page + count < model->pages && model->used[page + count]; count++)
		model->used[page + count] = false;
	if (count)
		buddy_give(&model->buddy, page, count);
}

static void test_random_operations_agree_with_a_model(void)
{
	uint64_t random = random_seed(2);

	for (int round = 0; round < 30; round++) {
		struct model model = { 0 };

		model_extend(&model, 1 + (uint32_t)random_size(&random, 11));
		for (int step = 0; step < 1000; step++) {
			if (step == 500)
				model_extend(&model,
					     model.pages + (uint32_t)random_size(&random, 11));
			(random_below(&random, 5) < 2 ? step_take : step_give)(&model, &random);
			if (step % 20 == 0)
				assert_counts_agree(&model);
		}
		buddy_deinit(&model.buddy);
	}
}

static void test_freed_buddies_merge_and_a_run_spans_blocks(void)
{
	struct model model = { 0 };

	model_extend(&model, 16);
	buddy_take(&model.buddy, 0, 16);
	buddy_give(&model.buddy, 4, 4);
	buddy_give(&model.buddy, 8, 4);
	assert_int_equal(buddy_find_run(&model.buddy, 8, 8, 0), BUDDY_NONE);
	assert_int_equal(buddy_find_run(&model.buddy, 7, 1, 0), 4);
	buddy_give(&model.buddy, 12, 4);
	assert_int_equal(buddy_find_run(&model.buddy, 8, 8, 0), 8);
	buddy_deinit(&model.buddy);
}

/* The bits of the leaves in between are falsified, so a search that visited them would stop there.
 */
static void test_a_search_passes_over_holes_that_are_misaligned_or_too_small(void)
{
	for (uint32_t align = 2; align <= SHM_BLOCK_PAGES; align *= 2) {
		uint32_t end = 8 * SHM_BLOCK_PAGES;
		struct buddy buddy = { 0 };

		assert_int_equal(buddy_prepare(&buddy, 2 * end), 0);
		buddy_extend(&buddy, 2 * end);
		for (uint32_t page = 0; page < end; page += align)
			buddy_take(&buddy, page, 1);
		buddy_take(&buddy, end - 1, 1);
		memset(buddy.free_bits, 0xff, end / 8);
		assert_int_equal(buddy_find_run(&buddy, 1, align, 0), end);
		assert_int_equal(buddy_find_run(&buddy, align - 1, align, 0), end);
		assert_int_equal(buddy_find_run(&buddy, align + 1, 1, 0), end);
		buddy_deinit(&buddy);
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_random_operations_agree_with_a_model),
		TEST(test_freed_buddies_merge_and_a_run_spans_blocks),
		TEST(test_a_search_passes_over_holes_that_are_misaligned_or_too_small),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
