/* With the default settings, any one size from 64 B to 1/32 of the heap fills 90% of it. Each size
 * finds the heap as the one before left it, with nothing shrunk in between. */
#include "tests/support/client.h"

static const size_t awkward_sizes[] = {
	65,    2 * MIB,	      200,	    MIB + 1,	   1025,       700 * KIB,
	4097,  512 * KIB + 1, 8384,	    350000,	   22000,      256 * KIB + 1,
	33000, 180000,	      64 * KIB + 1, 128 * KIB + 1, 1400 * KIB, 2 * MIB - 4096,
	64,
};

static uint64_t heap_size;

static slub_heap *heap_new(uint64_t size)
{
	heap_size = size;
	return client_new(
		expect_all_free(slubd_start(ARGS("--size", text_format("%" PRIu64, size)))));
}

/* Returns the usable size. */
static size_t assert_fills(slub_heap *heap, slub_cache *cache, size_t size)
{
	size_t count;
	void *last = chain_fill(heap, cache, size, &count);
	size_t usable = got(slub_usable_size(heap, last));

	if (count * usable * 10 < heap_size * 9)
		fail_msg("objects of %zu bytes (%zu usable) fill %" PRIu64 "%% of %" PRIu64 " MiB",
			 size, usable, count * usable * 100 / heap_size, heap_size / MIB);
	chain_free(heap, last);
	return usable;
}

static void assert_cache_fills(slub_heap *heap, size_t size)
{
	assert_fills(heap,
		     got(slub_cache_create(heap, text_format("of-%zu", size), size, 0, 0, NULL)),
		     size);
}

static void test_every_general_size_fills_the_heap(void)
{
	slub_heap *heap = heap_new(16 * MIB);

	for (size_t size = 64; size <= heap_size / 32;)
		size = assert_fills(heap, NULL, size) + 1;
}

static void test_awkward_general_sizes_fill_the_heap(void)
{
	slub_heap *heap = heap_new(64 * MIB);

	for (size_t i = 0; i < ARRAY_SIZE(awkward_sizes); i++)
		assert_fills(heap, NULL, awkward_sizes[i]);
}

static void test_caches_of_awkward_sizes_fill_the_heap(void)
{
	slub_heap *heap = heap_new(64 * MIB);

	for (size_t i = 0; i < ARRAY_SIZE(awkward_sizes); i++)
		assert_cache_fills(heap, awkward_sizes[i]);
}

static void test_random_sizes_fill_heaps_of_odd_sizes(void)
{
	static const uint64_t heap_sizes[] = { MIB, 3 * MIB, 7 * MIB, 22 * MIB };
	uint64_t random = random_seed(1);

	for (size_t i = 0; i < ARRAY_SIZE(heap_sizes); i++) {
		slub_heap *heap = heap_new(heap_sizes[i]);

		for (int round = 0; round < 20; round++) {
			size_t size =
				64 + random_below(&random, (heap_size / 32 - 63) >> round % 4 * 2);

			assert_fills(heap, NULL, size);
			assert_cache_fills(heap, size);
		}
	}
}

static void test_objects_above_the_largest_block_fill_the_heap(void)
{
	static const size_t sizes[] = { 4 * MIB + 1, 8 * MIB, 5 * MIB, 6 * MIB + 1, 3 * MIB };
	slub_heap *heap = heap_new(256 * MIB);

	for (size_t i = 0; i < ARRAY_SIZE(sizes); i++) {
		assert_fills(heap, NULL, sizes[i]);
		assert_cache_fills(heap, sizes[i]);
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_every_general_size_fills_the_heap),
		TEST(test_awkward_general_sizes_fill_the_heap),
		TEST(test_caches_of_awkward_sizes_fill_the_heap),
		TEST(test_random_sizes_fill_heaps_of_odd_sizes),
		TEST(test_objects_above_the_largest_block_fill_the_heap),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
