/* Caches that share slabs. */
#include "base/bitmap.h"
#include "tests/integration/family/attribute.h"
#include "tests/integration/family/inside.h"

static slub_cache *cache_new(slub_heap *heap, const char *name, size_t size, unsigned flags)
{
	return got(slub_cache_create(heap, name, size, 0, flags, NULL));
}

static const char *aliases(const struct slubd *slubd)
{
	const struct output *output = slubctl_run(slubd, ARGS("aliases"));

	assert_int_equal(output->status, 0);
	return output->out;
}

static void construct(void *object)
{
	*(char *)object = 1;
}

static void test_caches_of_one_stride_share_slabs(void)
{
	struct slubd *slubd = expect_all_free(slubd_start(ARGS("--size", "16M")));
	slub_heap *heap = client_new(slubd);

	assert_string_equal(aliases(slubd), "");

	slub_cache *caches[] = {
		cache_new(heap, "timer", 64, SLUB_MERGE),
		cache_new(heap, "route", 270, SLUB_MERGE),
		cache_new(heap, "session", 50, SLUB_MERGE),
		cache_new(heap, "flow", 257, SLUB_MERGE),
		cache_new(heap, "line", 20, SLUB_MERGE | SLUB_HWCACHE_ALIGN),
		cache_new(heap, "alone", 64, 0),
	};

	assert_string_equal(aliases(slubd), ":0000272     <- flow route\n"
					    "kmalloc-64   <- line session timer\n");

	json_object *flow = json_find(json_member(slubctl_json(slubd, ARGS("aliases")), "aliases"),
				      "name", "flow");

	assert_string_equal(json_text(flow, "cache"), ":0000272");
	assert_int_equal(json_number(flow, "object_size"), 257);
	for (size_t at = 0; at < ARRAY_SIZE(caches); at++)
		got(slub_cache_alloc(caches[at], 0));
	assert_int_equal((uintptr_t)got(slub_cache_alloc(caches[4], 0)) % 64, 0);
	assert_int_equal(attribute(slubd, "kmalloc-64", "active_objects"), 4);
	assert_int_equal(attribute(slubd, "timer", "aliases"), 3);
	assert_int_equal(attribute(slubd, "route", "active_objects"), 2);
	assert_int_equal(attribute(slubd, "alone", "active_objects"), 1);
	assert_null(slubd_cache(slubd, "route"));
	assert_contains(slubctl_run(slubd, ARGS("metrics"))->out, "\nslubd_aliases 5\n");
	assert_fails(slub_cache_create(heap, "route", 272, 0, SLUB_MERGE, NULL), EEXIST,
		     "size 270");
}

static void test_the_setting_merges_all_but_the_excluded(void)
{
	static const unsigned excluded[] = {
		SLUB_NO_MERGE, SLUB_DMA,      SLUB_CONSISTENCY_CHECKS,
		SLUB_RED_ZONE, SLUB_POISON,   SLUB_STORE_USER,
		SLUB_TRACE,    SLUB_FAILSLAB, SLUB_ZERO_ON_FREE,
	};
	struct slubd *slubd = slubd_start(ARGS("--size", "16M", "--merge", "--debug", "F,watched"));
	slub_heap *heap = client_new(slubd);
	slub_cache *plain = cache_new(heap, "plain", 64, 0);

	for (size_t at = 0; at < ARRAY_SIZE(excluded); at++)
		cache_new(heap, text_format("own-%zu", at), 64, SLUB_MERGE | excluded[at]);
	cache_new(heap, "watched", 64, SLUB_MERGE);
	got(slub_cache_create(heap, "built", 64, 0, SLUB_MERGE, construct));
	got(slub_cache_create(heap, "aligned", 8192, 8192, SLUB_MERGE, NULL));
	slubctl_json(slubd, ARGS("cache", "create", "capped", "64", "--no-merge"));
	slubctl_json(slubd, ARGS("cache", "limit", "capped", "100"));
	assert_string_equal(aliases(slubd), "kmalloc-64   <- plain\n");

	assert_refused(slub_cache_set_limit(plain, 10), EINVAL, "merged cache cannot have a limit");
	assert_ok(slub_cache_set_limit(plain, 0));
	assert_refused(slub_cache_reserve(plain, 10), EINVAL, "merged cache cannot have a reserve");
	assert_fails(slub_cache_create(heap, "plain", 64, 0, 0, construct), EEXIST, "is merged");
	assert_slubctl_refuses(slubd, ARGS("cache", "create", "x", "8", "--merge", "--no-merge"), 2,
			       "does not go with");
	assert_check_passes(slubd);
}

static void test_destroying_an_alias_leaves_the_others_whole(void)
{
	struct slubd *slubd = expect_all_free(slubd_start_backed(ARGS("--size", "16M")));
	slub_heap *heap = client_new(slubd);
	slub_cache *first = cache_new(heap, "first", 270, SLUB_MERGE);
	slub_cache *second = cache_new(heap, "second", 272, SLUB_MERGE);
	slub_cache *general = cache_new(heap, "general", 64, SLUB_MERGE);
	void *objects[] = { got(slub_cache_alloc(first, 0)), got(slub_cache_alloc(second, 0)),
			    got(slub_cache_alloc(general, 0)) };

	for (size_t at = 0; at < ARRAY_SIZE(objects); at++)
		stamp_write(objects[at], 64, at);
	assert_slubctl_refuses(slubd, ARGS("cache", "destroy", ":0000272"), 1,
			       "goes with the last");
	assert_ok(slub_cache_destroy(first));
	slubd_restart(slubd);
	assert_string_equal(aliases(slubd), ":0000272     <- second\nkmalloc-64   <- general\n");
	assert_ok(slub_cache_destroy(general));
	assert_ok(slub_cache_free(second, got(slub_cache_alloc(second, 0))));
	assert_refused(slub_cache_destroy(second), EBUSY, "2 objects out");
	assert_string_equal(aliases(slubd), ":0000272     <- second\n");
	for (size_t at = 0; at < ARRAY_SIZE(objects); at++) {
		assert_true(stamp_holds(objects[at], 64, at));
		assert_ok(slub_free(heap, objects[at]));
	}
	assert_ok(slub_cache_destroy(second));
	assert_string_equal(aliases(slubd), "");
	assert_null(slubd_cache(slubd, ":0000272"));
	assert_non_null(slubd_cache(slubd, "kmalloc-64"));
	cache_new(heap, "first", 1000, 0);
}

static void test_a_stale_handle_does_not_destroy_its_names_successor(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "16M"));
	slub_heap *heap = client_new(slubd);
	slub_cache *stale = cache_new(heap, "name", 64, SLUB_MERGE);

	slubctl_json(slubd, ARGS("cache", "destroy", "name"));
	slubctl_json(slubd, ARGS("cache", "create", "name", "60", "--merge"));
	assert_ok(slub_cache_destroy(stale));
	assert_string_equal(aliases(slubd), "kmalloc-64   <- name\n");
}

static bool slot_is_pinned(slub_heap *heap, uint32_t index)
{
	return bitmap_test(heap_client(heap)->open_caches, index);
}

static void aliases_close(void *context)
{
	slub_cache **caches = context;
	slub_heap *heap = caches[0]->heap;
	uint32_t index = caches[0]->handle.index;

	slub_cache_close(caches[1]);
	assert_true(slub_self(heap));
	slub_cache_close(caches[2]);
	assert_true(slot_is_pinned(heap, index));
	slub_cache_close(caches[0]);
	assert_false(slot_is_pinned(heap, index));
}

static void test_a_slot_stays_pinned_until_its_last_handle_closes(void)
{
	slub_heap *heap = client_new(slubd_start(ARGS("--size", "16M")));
	slub_cache *caches[3];

	for (size_t at = 0; at < ARRAY_SIZE(caches); at++)
		caches[at] = got(slub_cache_create(heap, text_format("alias-%zu", at), 272, 0,
						   SLUB_MERGE, NULL));
	/* The child finds a count as a fork in the middle of a close would leave it. */
	heap->caches.counts[caches[0]->handle.index]--;
	child_run(aliases_close, caches);
	heap->caches.counts[caches[0]->handle.index]++;
	aliases_close(caches);
}

static void test_a_packed_heap_merges_into_caches_of_one_size(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "16M", "--size-classes", "packed"));

	got(slub_cache_alloc(cache_new(client_new(slubd), "node", 128, SLUB_MERGE), 0));
	assert_string_equal(aliases(slubd), ":0000128     <- node\n");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_caches_of_one_stride_share_slabs),
		TEST(test_the_setting_merges_all_but_the_excluded),
		TEST(test_destroying_an_alias_leaves_the_others_whole),
		TEST(test_a_stale_handle_does_not_destroy_its_names_successor),
		TEST(test_a_slot_stays_pinned_until_its_last_handle_closes),
		TEST(test_a_packed_heap_merges_into_caches_of_one_size),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
