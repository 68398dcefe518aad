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

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_refusal_tells_fragmentation_from_a_full_heap),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
