/* Free memory must stay usable, and a refusal for lack of a long run must say so. */
#include "tests/support/client.h"

static void test_a_refusal_tells_fragmentation_from_a_full_heap(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "8M"));
	slub_heap *heap = client_new(slubd);
	void *objects[8];

	for (size_t at = 0; at < ARRAY_SIZE(objects); at++)
		objects[at] = got(slub_alloc(heap, MIB, 0));
	assert_fails(slub_alloc(heap, MIB, 0), ENOMEM, "the heap is full");
	for (size_t at = 0; at < ARRAY_SIZE(objects); at++)
		if (slub_offset_of(heap, objects[at]) / MIB % 2)
			assert_ok(slub_free(heap, objects[at]));
	assert_fails(slub_alloc(heap, 2 * MIB, 0), ENOMEM,
		     "fragmentation leaves no room for 2 MiB: 4 MiB is free, but the largest free "
		     "run is 1 MiB");
	assert_null(strstr(slub_last_error(), "full"));
	assert_fails(slub_alloc_aligned(heap, MIB, 2 * MIB, 0), ENOMEM,
		     "the largest free run with that alignment is 0");
	assert_fails(slub_alloc(heap, 5 * MIB, 0), ENOMEM, "the heap is full");
}

static void test_a_growing_index_replaces_its_predecessor_also_across_kills(void)
{
	struct slubd *slubd = slubd_start_backed(ARGS("--size", "64M"));
	slub_heap *heap = client_new(slubd);
	void *index = NULL;

	for (size_t version = 0; version < 20; version++) {
		void *next = got(slub_alloc(heap, 10 * MIB + version * MIB, 0));

		got(slub_alloc(heap, 100 + version * 100, 0));
		assert_ok(slub_free(heap, index));
		index = next;
		if (version % 7 == 6)
			slubd_restart(slubd);
	}
	assert_check_passes(slubd);
}

static void test_the_survivors_of_phases_leave_half_of_the_heap_to_large_objects(void)
{
	static const size_t sizes[] = { 128, 320, 640, 1024 };
	struct slubd *slubd = slubd_start(ARGS("--size", "128M"));
	slub_heap *heap = client_new(slubd);

	for (size_t phase = 0; phase < ARRAY_SIZE(sizes); phase++) {
		size_t count = 24 * MIB / sizes[phase];
		AUTO_FREE void **objects = got(calloc(count, sizeof(*objects)));

		for (size_t at = 0; at < count; at++)
			objects[at] = got(slub_alloc(heap, sizes[phase], 0));
		for (size_t at = 0; at < count; at++)
			if (at % (MIB / sizes[phase]))
				assert_ok(slub_free(heap, objects[at]));
	}
	for (int at = 0; at < 16; at++)
		got(slub_alloc(heap, 4 * MIB, 0));
	assert_check_passes(slubd);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_refusal_tells_fragmentation_from_a_full_heap),
		TEST(test_a_growing_index_replaces_its_predecessor_also_across_kills),
		TEST(test_the_survivors_of_phases_leave_half_of_the_heap_to_large_objects),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
