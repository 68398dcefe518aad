/* What an object keeps when it is resized. */
#include "tests/support/client.h"

static struct slubd *start(const char *classes)
{
	return slubd_start(ARGS("--size", "64M", "--size-classes", classes));
}

/* The object has 4,096 bytes and the stamp 1. */
static void assert_stays(slub_heap *heap, void *object, const char *cause)
{
	assert_fails(slub_realloc(heap, object, 100000, 0), EBUSY, cause);
	assert_ptr_equal(slub_realloc(heap, object, 4096, 0), object);
	assert_true(stamp_holds(object, 4096, 1));
	assert_ptr_equal(slub_realloc(heap, object, 8, SLUB_ZERO), object);
	assert_true(bytes_are((char *)object + 8, 4088, 0));
	stamp_write(object, 4096, 1);
}

static void test_a_published_object_stays_whatever_its_names_and_owner(void)
{
	struct slubd *slubd = slubd_start_backed(ARGS("--size", "64M"));
	slub_heap *heap = client_new(slubd);
	void *object = stamped_new(heap, 4096, 0, 1);

	for (int name = 0; name < 4; name++) {
		assert_ok(slub_publish(heap, text_format("%d", name), object));
		assert_stays(heap, object, "published");
		slubd_restart(slubd);
		got(slub_give(heap, object, slub_self(heap)));
		assert_stays(heap, object, "published");
		assert_ptr_equal(slub_peek(heap, slub_lookup(heap, "0")), object);
	}
	/* Taking it ends its names. */
	got(slub_take(heap, slub_lookup(heap, "0")));
	got(slub_give(heap, object, SLUB_HEAP));
	assert_ok(slub_free(heap, got(slub_realloc(heap, object, 100000, 0))));
	assert_int_equal(slubd_active_bytes(slubd), 0);
}

static void test_a_persistent_object_without_a_name_moves_without_the_daemon(void)
{
	struct slubd *slubd = start("fine");
	slub_heap *heap = client_new(slubd);
	void *object = stamped_new(heap, 64, SLUB_PERSIST, 1);

	/* The first allocation takes the only slab of its size to the list of one CPU. */
	cpu_pin(0);
	got(slub_object_open(heap, "neighbour", 64));
	got(slub_alloc(heap, 128, 0));
	child_stop(slubd->pid);

	void *moved = got(slub_realloc(heap, object, 128, SLUB_NOWAIT));

	child_continue(slubd->pid);
	assert_ptr_not_equal(moved, object);
	assert_true(stamp_holds(moved, 64, 1));
}

static void assert_stays_in_cache(unsigned flags, const char *cause)
{
	struct slubd *slubd = start("fine");
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = got(slub_cache_create(heap, "special", 4096, 0, flags, NULL));
	void *object = got(slub_cache_alloc(cache, 0));

	stamp_write(object, 4096, 1);
	assert_stays(heap, object, cause);
	assert_ok(slub_cache_free(cache, object));
	assert_int_equal(slubd_active_bytes(slubd), 0);
}

static void test_dma_memory_stays(void)
{
	assert_stays_in_cache(SLUB_DMA, "DMA");
}

static void test_what_is_zeroed_on_free_stays(void)
{
	assert_stays_in_cache(SLUB_ZERO_ON_FREE, "zeroed");
}

static void assert_stays_aligned(slub_heap *heap, void *object, size_t align)
{
	static const size_t sizes[] = { 200, 70, 5000, 300000, 700000, 3000, 24 };

	for (size_t at = 0; at < ARRAY_SIZE(sizes); at++) {
		/* A neighbour keeps it from being aligned by chance. */
		got(slub_alloc(heap, sizes[at], 0));
		object = got(slub_realloc(heap, object, sizes[at], 0));
		assert_int_equal((uintptr_t)object % align, 0);
	}
	assert_ok(slub_free(heap, object));
}

static void test_an_alignment_that_was_asked_for_is_kept(void)
{
	for (int packed = 0; packed < 2; packed++) {
		struct slubd *slubd = start(packed ? "packed" : "fine");
		slub_heap *heap = client_new(slubd);
		slub_cache *cache = got(slub_cache_create(heap, "wide", 40, 512, 0, NULL));

		for (size_t align = 32; align <= 2 * MIB; align *= 4)
			assert_stays_aligned(heap, got(slub_alloc_aligned(heap, 64, align, 0)),
					     align);
		assert_stays_aligned(heap, got(slub_cache_alloc(cache, 0)), 512);
		assert_check_passes(slubd);
	}
}

static void construct(void *object)
{
	memset(object, 'c', 64);
}

static void test_the_place_that_an_object_leaves_is_constructed_again(void)
{
	slub_heap *heap = client_new(start("fine"));
	slub_cache *cache = got(slub_cache_create(heap, "built", 64, 0, 0, construct));

	for (int round = 0; round < 3000; round++) {
		void *object = got(slub_cache_alloc(cache, round % 2 ? SLUB_PERSIST : 0));

		assert_true(bytes_are(object, 64, 'c'));
		memset(object, 'u', 64);
		assert_ok(slub_free(heap, got(slub_realloc(heap, object, 500, 0))));
	}
}

static void test_shrinking_succeeds_in_a_full_heap(void)
{
	slub_heap *heap = client_new(slubd_start(ARGS("--size", "2M")));
	size_t count;
	void *last = chain_fill(heap, NULL, 96, &count);

	/* Every other one lacks the alignment of a new object of 64 bytes. */
	for (int at = 0; at < 4; at++, last = *(void **)last)
		assert_ptr_equal(slub_realloc(heap, last, 64, 0), last);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_published_object_stays_whatever_its_names_and_owner),
		TEST(test_a_persistent_object_without_a_name_moves_without_the_daemon),
		TEST(test_dma_memory_stays),
		TEST(test_what_is_zeroed_on_free_stays),
		TEST(test_an_alignment_that_was_asked_for_is_kept),
		TEST(test_the_place_that_an_object_leaves_is_constructed_again),
		TEST(test_shrinking_succeeds_in_a_full_heap),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
