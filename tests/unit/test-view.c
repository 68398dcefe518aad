#include "tests/unit/rig.h"

/* Asks about every byte of the slab's pages. */
static void assert_page_map_is_exact(const struct shm_slab *slab, uint32_t pages)
{
	for (uint64_t page = 0; page < pages; page++) {
		struct shm_page entry =
			page_describe(slab, (slab->offset >> SHM_PAGE_SHIFT) + page);

		for (uint64_t at = page * SHM_PAGE_SIZE; at < (page + 1) * SHM_PAGE_SIZE; at++) {
			bool starts = at % slab->stride == 0 && at / slab->stride < slab->objects;
			uint32_t index;

			if (page_find(&entry, slab->offset + at, &index) != starts ||
			    (starts && index != slab->first_word + at / slab->stride))
				fail_msg("stride %lu, byte %lu", slab->stride, at);
		}
	}
}

static void test_the_page_map_finds_the_starts_of_objects_and_nothing_else(void)
{
	uint64_t random = random_seed(1);

	for (uint64_t stride = 8; stride <= 3 * SHM_PAGE_SIZE; stride += 8) {
		uint32_t pages = 4;
		struct shm_slab slab = {
			.first_word = (uint32_t)random_below(&random, UINT32_MAX / 2),
			.objects = (uint32_t)(pages * SHM_PAGE_SIZE / stride),
			.offset = random_below(&random, 1 << 30) << SHM_PAGE_SHIFT,
			.stride = stride,
		};

		assert_page_map_is_exact(&slab, pages);
	}
}

static void test_a_large_object_starts_only_in_its_first_page(void)
{
	struct shm_slab slab = { .first_word = 8, .objects = 1, .offset = TIB, .stride = 8 * GIB };

	assert_page_map_is_exact(&slab, 40);
}

static void test_offset_and_word_lead_to_each_other(void)
{
	struct heap *heap = rig_start(rig_settings());
	struct heap_cache_id cache = rig_cache(heap, "odd", 1360);
	struct actor *actor = actor_new(heap);

	rig_grow(heap, cache);
	for (uint32_t left = heap->caches.all[cache.index].geometry.objects; left; left--) {
		struct shm_object object = actor_take(actor, cache);
		const struct shm_page *page = view_page(&heap->view, object.offset);
		uint32_t index = 0;

		assert_non_null(page);
		assert_true(page_find(page, object.offset, &index));
		assert_int_equal(index, object.index);
		assert_int_equal(page_cache(page), cache.index);
		assert_int_equal(view_offset_of(&heap->view, index), object.offset);
	}
}

static void test_no_hole_of_the_control_file_is_reached(void)
{
	struct heap *heap = rig_start(rig_settings());

	rig_grow(heap, rig_cache(heap, "any", 64));
	assert_null(view_page(&heap->view, 60 * MIB));
	assert_null(view_page(&heap->view, view_span(&heap->view)));
	assert_null(view_page(&heap->view, UINT64_MAX));
	assert_false(view_has_word(&heap->view, 1 << 20));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_the_page_map_finds_the_starts_of_objects_and_nothing_else),
		TEST(test_a_large_object_starts_only_in_its_first_page),
		TEST(test_offset_and_word_lead_to_each_other),
		TEST(test_no_hole_of_the_control_file_is_reached),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
