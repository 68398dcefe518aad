#include "tests/unit/rig.h"

#include "shm/rseq.h"
#include "shm/space.h"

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
	for (uint32_t left = heap->slabs.caches.all[cache.index].geometry.objects; left; left--) {
		struct shm_object object = actor_take(actor, cache);
		const struct shm_page *page = view_page(&heap->storage.view, object.offset);
		uint32_t index = 0;

		assert_non_null(page);
		assert_true(page_find(page, object.offset, &index));
		assert_int_equal(index, object.index);
		assert_int_equal(page_cache(page), cache.index);
		assert_int_equal(view_offset_of(&heap->storage.view, index), object.offset);
	}
}

static void test_no_hole_of_the_control_file_is_reached(void)
{
	struct heap *heap = rig_start(rig_settings());

	rig_grow(heap, rig_cache(heap, "any", 64));
	assert_null(view_page(&heap->storage.view, 60 * MIB));
	assert_null(view_page(&heap->storage.view, view_span(&heap->storage.view)));
	assert_null(view_page(&heap->storage.view, UINT64_MAX));
	assert_false(view_has_word(&heap->storage.view, 1 << 20));
}

static void assert_addresses_lie_within(uint64_t span, uint64_t space, uint64_t start, uint64_t end)
{
	uint64_t random = random_seed(1);

	for (int draw = 0; draw < 1000; draw++) {
		uint64_t address = space_choose_address(span, space, random_next(&random));

		assert_in_range(address, start, end - span);
		assert_int_equal(address % MIN(span & -span, GIB), 0);
	}
}

static void test_a_heap_s_address_suits_the_sanitizers_and_the_kernel(void)
{
	for (uint64_t span = 2 * MIB; span <= 32 * GIB; span *= 2) {
		assert_addresses_lie_within(span, 128 * TIB, 0x550000000000, 0x555555554000);
		assert_addresses_lie_within(span, 512 * GIB, 128 * GIB, 256 * GIB);
		assert_addresses_lie_within(span, 256 * TIB, 33 * TIB, 64 * TIB);
	}
	assert_addresses_lie_within(3 * GIB, 128 * TIB, 0x550000000000, 0x555555554000);
	assert_addresses_lie_within(8 * TIB, 128 * TIB, 32 * TIB, 64 * TIB);
}

static void test_an_address_beyond_the_kernel_s_is_not_called_in_use(void)
{
	struct failure failure;

	assert_null(space_reserve_at(bit64(60), MIB));
	assert_int_equal(space_refuse_address(bit64(60), MIB, &failure), -EADDRINUSE);
	assert_contains(failure.text, "cannot be mapped here");
}

static void test_only_some_arm64_kernels_lose_rseq(void)
{
	static const char *const faulty[] = {
		"6.19",	     "6.19.0-rc1",	"6.19.14+deb14-arm64", "7.0.10-200.fc44.aarch64",
		"7.1.0-rc2", "7.1.0-0.rc1.fc45"
	};
	static const char *const sound[] = {
		"5.19.0",	 "6.1.0-19-arm64", "6.1.190", "6.18.19", "7.1",
		"7.1.0-1-arm64", "7.2.0-rc1",	   "7.10.0",  "8.0.0",	 ""
	};

	for (size_t at = 0; at < ARRAY_SIZE(faulty); at++) {
		assert_non_null(rseq_release_fault("aarch64", faulty[at]));
		assert_null(rseq_release_fault("x86_64", faulty[at]));
	}
	for (size_t at = 0; at < ARRAY_SIZE(sound); at++)
		assert_null(rseq_release_fault("aarch64", sound[at]));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_the_page_map_finds_the_starts_of_objects_and_nothing_else),
		TEST(test_a_large_object_starts_only_in_its_first_page),
		TEST(test_offset_and_word_lead_to_each_other),
		TEST(test_no_hole_of_the_control_file_is_reached),
		TEST(test_a_heap_s_address_suits_the_sanitizers_and_the_kernel),
		TEST(test_an_address_beyond_the_kernel_s_is_not_called_in_use),
		TEST(test_only_some_arm64_kernels_lose_rseq),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
