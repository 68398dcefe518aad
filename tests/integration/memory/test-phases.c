/* Caches that take turns to fill a heap must not use up its tables, or pile up metadata. */
#include "tests/support/client.h"

/* Fills the heap from a new cache, keeps one object in the middle, and returns the bytes had. */
static uint64_t phase_run(slub_heap *heap, unsigned number, size_t size, void **survivor)
{
	slub_cache *cache = got(slub_cache_create(heap, text_format("phase-%u", number), size, 0,
						  SLUB_NO_MERGE, NULL));
	size_t count;
	void *next = chain_fill(heap, cache, size, &count);

	assert_contains(slub_last_error(), "the heap is full");
	for (size_t at = 0; at < count; at++) {
		void *object = next;

		next = *(void **)object;
		if (survivor && at == count / 2)
			*survivor = object;
		else
			assert_ok(slub_free(heap, object));
	}
	slub_cache_close(cache);
	return count * size;
}

static void test_leaves_pass_from_cache_to_cache_also_across_kills(void)
{
	struct slubd *slubd = slubd_start_backed(ARGS("--size", "32M", "--max-size", "32M",
						      "--min-objects", "1", "--max-order", "0"));
	slub_heap *heap = client_new(slubd);
	void *survivors[60];

	for (unsigned phase = 0; phase < ARRAY_SIZE(survivors); phase++) {
		assert_true(phase_run(heap, phase, 4096, &survivors[phase]) > 31 * MIB);
		stamp_write(survivors[phase], 4096, phase);
		if (phase % 16 == 15) {
			slubd_restart(slubd);
			assert_check_passes(slubd);
		}
	}
	/* A tree for each cache would add 2.4 MiB. */
	assert_in_range(slubd_meminfo(slubd, "metadata_bytes"), 0, 4 * MIB);
	for (unsigned phase = 0; phase < ARRAY_SIZE(survivors); phase++) {
		assert_true(stamp_holds(survivors[phase], 4096, phase));
		assert_ok(slub_free(heap, survivors[phase]));
	}
	assert_heap_all_free(slubd);
}

static void test_ever_smaller_objects_share_their_runs_of_words(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "4M", "--max-size", "4M"));
	slub_heap *heap = client_new(slubd);

	for (unsigned size = 1024; size >= 32; size -= 8)
		assert_true(phase_run(heap, size, size, NULL) > 3 * MIB);
	assert_in_range(slubd_meminfo(slubd, "metadata_bytes"), 0, 6 * MIB);
	assert_heap_all_free(slubd);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_leaves_pass_from_cache_to_cache_also_across_kills),
		TEST(test_ever_smaller_objects_share_their_runs_of_words),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
