/* Bad input gets its errno and a sentence that names the cause, and leaves the heap unchanged. */
#include "tests/support/client.h"

#include "shm/limits.h"

#include <limits.h>

#define ALLOCATION_FLAGS (SLUB_ZERO | SLUB_NOWAIT | SLUB_PERSIST | SLUB_THISNODE)

/* A heap in use, and what it looked like before the bad call. */
static struct {
	struct slubd *slubd;
	slub_heap *heap;
	slub_cache *cache;
	char *small, *large, *cached, *foreign;
	slub_ref small_ref;
	const char *summary;
} scene;

static const char *summarize(void)
{
	slubctl_json(scene.slubd, ARGS("shrink"));
	assert_check_passes(scene.slubd);

	json_object *caches = json_member(slubctl_json(scene.slubd, ARGS("slabinfo")), "caches");

	/* These count what was tried, and not what there is. */
	for (size_t at = 0; at < json_object_array_length(caches); at++)
		for (const char *const *key = ARGS("refills", "flushes", "growths", "releases",
						   "failures", "failing", "active_slabs");
		     *key; key++)
			json_object_object_del(json_object_array_get_idx(caches, at), *key);

	const char *of_caches = text_format("%s", json_object_to_json_string(caches));
	json_object *clients = json_member(slubctl_json(scene.slubd, ARGS("clients")), "clients");

	return text_format("%s %s", of_caches, json_object_to_json_string(clients));
}

static void scene_assert_unchanged(void *unused)
{
	(void)unused;
	if (!test_has_passed())
		return;
	assert_string_equal(summarize(), scene.summary);
	assert_true(stamp_holds(scene.small, 96, 1));
	assert_true(stamp_holds(scene.large, MIB, 2));
	assert_true(stamp_holds(scene.foreign, 96, 3));
	assert_ptr_equal(slub_peek(scene.heap, scene.small_ref), scene.small);
	assert_ok(slub_free(scene.heap, scene.small));
	assert_ok(slub_free(scene.heap, scene.large));
	assert_ok(slub_cache_free(scene.cache, scene.cached));
}

static slub_heap *scene_new(void)
{
	scene.slubd = expect_all_free(slubd_start(ARGS("--size", "32M")));

	slub_heap *heap = scene.heap = client_new(scene.slubd);
	slub_heap *other = client_new(scene.slubd);

	scene.cache = got(slub_cache_create(heap, "scene", 96, 0, 0, NULL));
	scene.cached = got(slub_cache_alloc(scene.cache, 0));
	scene.small = stamped_new(heap, 96, 0, 1);
	scene.small_ref = got(slub_ref_of(heap, scene.small));
	scene.large = stamped_new(heap, MIB, 0, 2);
	scene.foreign = slub_at(heap, slub_offset_of(other, stamped_new(other, 96, 0, 3)));
	slubd_await_account(scene.slubd, slub_self(heap));
	scene.summary = summarize();
	defer(scene_assert_unchanged, NULL);
	return heap;
}

static void test_sizes_above_the_heap(void)
{
	static const size_t sizes[] = { 32 * MIB + 1,	 4 * GIB,	   4 * GIB + 64,
					16 * TIB + 4096, SIZE_MAX / 2 + 1, SIZE_MAX - 4095,
					SIZE_MAX };
	slub_heap *heap = scene_new();

	for (size_t i = 0; i < ARRAY_SIZE(sizes); i++) {
		assert_fails(slub_alloc(heap, sizes[i], 0), ENOMEM, "heap");
		assert_fails(slub_alloc_node(heap, sizes[i], SLUB_ZERO, -1), ENOMEM, "heap");
		assert_fails(slub_alloc_aligned(heap, sizes[i], 64, 0), ENOMEM, "heap");
		assert_fails(slub_alloc_aligned(heap, sizes[i], 2 * MIB, 0), ENOMEM, "heap");
		assert_fails(slub_calloc(heap, 1, sizes[i], 0), ENOMEM, "heap");
		assert_fails(slub_realloc(heap, scene.small, sizes[i], 0), ENOMEM, "heap");
		assert_fails(slub_realloc(heap, scene.large, sizes[i], 0), ENOMEM, "heap");
	}
}

static void test_sizes_that_overflow(void)
{
	slub_heap *heap = scene_new();

	assert_fails(slub_calloc(heap, SIZE_MAX / 2 + 2, 2, 0), ENOMEM, "overflow");
	assert_fails(slub_calloc(heap, 4 * GIB, 4 * GIB, 0), ENOMEM, "overflow");
}

static void test_sizes_of_a_cache(void)
{
	slub_heap *heap = scene_new();

	assert_fails(slub_cache_create(heap, "bad", 0, 0, 0, NULL), EINVAL, "size");
	assert_fails(slub_cache_create(heap, "bad", SIZE_MAX, 0, 0, NULL), ENOMEM, "size");
	assert_fails(slub_cache_create(heap, "bad", SIZE_MAX - 7, 4096, 0, NULL), ENOMEM, "size");
}

static void test_alignments(void)
{
	static const size_t aligns[] = {
		3, 24, 4097, 4 * MIB, 4 * GIB, SIZE_MAX / 2 + 1, SIZE_MAX
	};
	slub_heap *heap = scene_new();

	assert_fails(slub_alloc_aligned(heap, 64, 0, 0), EINVAL, "align");
	for (size_t i = 0; i < ARRAY_SIZE(aligns); i++) {
		assert_fails(slub_alloc_aligned(heap, 64, aligns[i], 0), EINVAL, "align");
		assert_fails(slub_cache_create(heap, "bad", 64, aligns[i], 0, NULL), EINVAL,
			     "align");
	}
}

static void test_nodes(void)
{
	static const int nodes[] = { -2, INT_MIN, 1023, 65536, INT_MAX };
	slub_heap *heap = scene_new();

	for (size_t i = 0; i < ARRAY_SIZE(nodes); i++) {
		assert_fails(slub_alloc_node(heap, 96, 0, nodes[i]), EINVAL, "node");
		assert_fails(slub_alloc_node(heap, MIB, SLUB_THISNODE, nodes[i]), EINVAL, "node");
		assert_fails(slub_cache_alloc_node(scene.cache, 0, nodes[i]), EINVAL, "node");
	}
}

static void assert_no_allocation_takes(slub_heap *heap, unsigned flags)
{
	void *objects[1];

	assert_fails(slub_alloc(heap, 96, flags), EINVAL, "flag");
	assert_fails(slub_alloc(heap, 0, flags), EINVAL, "flag");
	assert_fails(slub_alloc(heap, MIB, flags), EINVAL, "flag");
	assert_fails(slub_alloc_node(heap, 96, flags, -1), EINVAL, "flag");
	assert_fails(slub_alloc_aligned(heap, 96, 32, flags), EINVAL, "flag");
	assert_fails(slub_calloc(heap, 1, 96, flags), EINVAL, "flag");
	assert_fails(slub_realloc(heap, scene.small, 96, flags), EINVAL, "flag");
	assert_fails(slub_realloc(heap, scene.small, 0, flags), EINVAL, "flag");
	assert_fails(slub_cache_alloc(scene.cache, flags), EINVAL, "flag");
	assert_fails(slub_cache_alloc_node(scene.cache, flags, -1), EINVAL, "flag");
	assert_refused(slub_cache_alloc_bulk(scene.cache, flags, 1, objects), EINVAL, "flag");
}

static void test_unknown_and_misplaced_flags(void)
{
	slub_heap *heap = scene_new();

	cpu_pin(0);
	cpu_list_await(scene.slubd, heap, "kmalloc-96", 96);
	for (unsigned flag = 1; flag; flag <<= 1) {
		if (!(flag & ALLOCATION_FLAGS))
			assert_no_allocation_takes(heap, flag);
		if (!(flag & (SLUB_SAME_ADDRESS | SLUB_INTERRUPTIBLE)))
			assert_fails(slub_connect(scene.slubd->socket, flag), EINVAL, "flag");
		if (!(flag & (SHM_CACHE_FLAGS | SLUB_NO_MERGE)))
			assert_fails(slub_cache_create(heap, "bad", 8, 0, flag, NULL), EINVAL,
				     "flag");
	}
}

static void test_names(void)
{
	slub_heap *heap = scene_new();
	const char *huge = text_format("%0100000d", 0);
	const char *of_caches[] = { NULL,  "",	   "a b",	 "a/b",
				    "#a",  ".a",   "kmalloc-64", "kmalloc-x",
				    "a\n", "\x7f", "\xc3\xa9",	 text_format("%0128d", 0),
				    huge };
	const char *of_objects[] = { NULL, "", "a\n", "\x1b[2J", "a\x7f", text_format("%0256d", 0),
				     huge };

	for (size_t i = 0; i < ARRAY_SIZE(of_caches); i++) {
		assert_fails(slub_cache_create(heap, of_caches[i], 64, 0, 0, NULL), EINVAL, "name");
		assert_null(strpbrk(slub_last_error(), "\n\x7f"));
	}
	for (size_t i = 0; i < ARRAY_SIZE(of_objects); i++) {
		assert_refused(slub_publish(heap, of_objects[i], scene.small), EINVAL, "name");
		assert_fails(slub_lookup(heap, of_objects[i]), EINVAL, "name");
		assert_null(strpbrk(slub_last_error(), "\n\x1b\x7f"));
	}
	assert_fails(slub_report(heap, NULL), EINVAL, "name");
	assert_fails(slub_report(heap, "vmstat"), EINVAL, "slabinfo");
}

static void assert_bad_ref(slub_heap *heap, slub_ref ref, int error)
{
	assert_fails(slub_peek(heap, ref), error, "ref");
	assert_fails(slub_take(heap, ref), error, "ref");
	assert_refused(slub_free_ref(heap, ref), error, "ref");
}

static void test_made_up_refs(void)
{
	slub_heap *heap = scene_new();
	uint64_t random = random_seed(1);

	assert_bad_ref(heap, 0, EINVAL);
	assert_bad_ref(heap, UINT64_MAX, ESTALE);
	for (uint32_t bit = 0; bit < 64; bit++)
		if (scene.small_ref != bit64(bit))
			assert_bad_ref(heap, scene.small_ref ^ bit64(bit), ESTALE);
	for (int i = 0; i < 10000; i++)
		assert_bad_ref(heap, random_next(&random) | 1U << 20, ESTALE);
	/* Among these are the refs that objects would have if their owners had made one. */
	for (uint64_t high = 0; high < 5000; high++)
		for (uint64_t low = !high; low < 3; low++)
			if ((high << 32 | low) != scene.small_ref)
				assert_bad_ref(heap, high << 32 | low, ESTALE);
}

static void assert_bad_object(slub_heap *heap, void *address, int error, const char *cause)
{
	assert_refused(slub_free(heap, address), error, cause);
	assert_fails(slub_realloc(heap, address, 5000, 0), error, cause);
	assert_fails(slub_realloc(heap, address, 90, 0), error, cause);
	assert_fails(slub_realloc(heap, address, 0, 0), error, cause);
	assert_fails(slub_ref_of(heap, address), error, cause);
	assert_fails(slub_give(heap, address, SLUB_HEAP), error, cause);
	assert_refused(slub_publish(heap, "bad", address), error, cause);
	if (error != EPERM)
		assert_fails(slub_usable_size(heap, address), error, cause);
}

static void test_double_frees(void)
{
	slub_heap *heap = scene_new();

	cpu_pin(0);
	cpu_list_await(scene.slubd, heap, "kmalloc-96", 96);

	void *objects[] = { got(slub_alloc(heap, 96, 0)), got(slub_alloc(heap, 96, SLUB_PERSIST)),
			    got(slub_cache_alloc(scene.cache, 0)), got(slub_alloc(heap, MIB, 0)) };

	for (size_t i = 0; i < ARRAY_SIZE(objects); i++) {
		assert_ok(slub_free(heap, objects[i]));
		assert_bad_object(heap, objects[i], EALREADY, "free");
	}
	assert_refused(slub_cache_free(scene.cache, objects[2]), EALREADY, "free");
	slubctl_json(scene.slubd, ARGS("shrink"));
	assert_bad_object(heap, objects[0], EALREADY, "free");
	assert_bad_object(heap, objects[3], EINVAL, "object");
}

static void test_interior_pointers(void)
{
	slub_heap *heap = scene_new();

	cpu_pin(0);
	cpu_list_await(scene.slubd, heap, "kmalloc-96", 96);
	for (size_t at = 1; at < 96; at++) {
		assert_bad_object(heap, scene.small + at, EINVAL, "start");
		assert_refused(slub_cache_free(scene.cache, scene.cached + at), EINVAL, "start");
	}
	for (size_t at = 1; at < MIB; at *= 2)
		assert_bad_object(heap, scene.large + at, EINVAL, "start");
}

/* Among them are slabs' unused tails, pages in no slab, and pages that were never backed. */
static void test_every_other_address_of_the_heap(void)
{
	slub_heap *heap = scene_new();

	for (ptrdiff_t at = -200 * (ptrdiff_t)MIB; at < 200 * (ptrdiff_t)MIB;
	     at += labs(at) < 2 * (ptrdiff_t)MIB ? 32 : 4096) {
		char *address = scene.small + at;

		if (address != scene.small && address != scene.large && address != scene.cached)
			assert_true(slub_free(heap, address) < 0);
	}
}

static void test_addresses_outside_the_heap(void)
{
	slub_heap *heap = scene_new();
	AUTO_FREE void *private = malloc(64);
	void *addresses[] = { private, &heap, &scene, (void *)1, (void *)4096 };

	for (size_t i = 0; i < ARRAY_SIZE(addresses); i++) {
		assert_bad_object(heap, addresses[i], EINVAL, "heap");
		assert_refused(slub_cache_free(scene.cache, addresses[i]), EINVAL, "heap");
	}
	assert_fails(slub_offset_of(heap, private), EINVAL, "heap");
	assert_fails(slub_at(heap, UINT64_MAX), EINVAL, "heap");
	assert_fails(slub_ref_of(heap, NULL), EINVAL, "NULL");
	assert_fails(slub_ref_of(heap, SLUB_ZERO_SIZE_PTR), EINVAL, "SLUB_ZERO_SIZE_PTR");
	assert_fails(slub_give(heap, NULL, SLUB_HEAP), EINVAL, "NULL");
	assert_refused(slub_publish(heap, "bad", NULL), EINVAL, "NULL");
}

static void test_objects_of_another_owner_or_cache(void)
{
	slub_heap *heap = scene_new();

	cpu_pin(0);
	cpu_list_await(scene.slubd, heap, "kmalloc-96", 96);
	assert_bad_object(heap, scene.foreign, EPERM, "another process");
	assert_refused(slub_cache_free(scene.cache, scene.small), EINVAL, "cache");
	assert_refused(slub_cache_free(scene.cache, scene.large), EINVAL, "cache");
}

static void test_owners_that_never_were(void)
{
	static const slub_owner owners[] = { 0, 4000, 0x7fffffff, 0x80000001, SLUB_HEAP - 1 };
	slub_heap *heap = scene_new();

	for (size_t i = 0; i < ARRAY_SIZE(owners); i++)
		assert_fails(slub_give(heap, scene.small, owners[i]), EINVAL, "connected");
}

static void test_timeouts_and_missing_arrays(void)
{
	slub_heap *heap = scene_new();

	assert_refused(slub_set_timeout(heap, -2), EINVAL, "timeout");
	assert_refused(slub_cache_alloc_bulk(scene.cache, 0, 1, NULL), EINVAL, "NULL");
	assert_refused(slub_cache_free_bulk(scene.cache, 1, NULL), EINVAL, "NULL");
}

static void test_missing_handles(void)
{
	void *objects[1];

	scene_new();
	assert_refused(slub_set_timeout(NULL, 1), EINVAL, "NULL");
	assert_fails(slub_alloc(NULL, 64, 0), EINVAL, "NULL");
	assert_fails(slub_alloc_node(NULL, 64, 0, -1), EINVAL, "NULL");
	assert_fails(slub_alloc_aligned(NULL, 64, 64, 0), EINVAL, "NULL");
	assert_fails(slub_calloc(NULL, 1, 64, 0), EINVAL, "NULL");
	assert_bad_object(NULL, scene.small, EINVAL, "NULL");
	assert_fails(slub_cache_create(NULL, "bad", 64, 0, 0, NULL), EINVAL, "NULL");
	assert_refused(slub_cache_destroy(NULL), EINVAL, "NULL");
	assert_fails(slub_cache_alloc(NULL, 0), EINVAL, "NULL");
	assert_fails(slub_cache_alloc_node(NULL, 0, -1), EINVAL, "NULL");
	assert_refused(slub_cache_free(NULL, scene.cached), EINVAL, "NULL");
	assert_refused(slub_cache_alloc_bulk(NULL, 0, 1, objects), EINVAL, "NULL");
	assert_refused(slub_cache_free_bulk(NULL, 1, (void *[]){ scene.cached }), EINVAL, "NULL");
	assert_refused(slub_cache_shrink(NULL), EINVAL, "NULL");
	assert_fails(slub_take(NULL, scene.small_ref), EINVAL, "NULL");
	assert_fails(slub_peek(NULL, scene.small_ref), EINVAL, "NULL");
	assert_refused(slub_free_ref(NULL, scene.small_ref), EINVAL, "NULL");
	assert_fails(slub_self(NULL), EINVAL, "NULL");
	assert_fails(slub_offset_of(NULL, scene.small), EINVAL, "NULL");
	assert_fails(slub_at(NULL, 1), EINVAL, "NULL");
	assert_fails(slub_lookup(NULL, "bad"), EINVAL, "NULL");
	assert_fails(slub_report(NULL, "meminfo"), EINVAL, "NULL");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_sizes_above_the_heap),
		TEST(test_sizes_that_overflow),
		TEST(test_sizes_of_a_cache),
		TEST(test_alignments),
		TEST(test_nodes),
		TEST(test_unknown_and_misplaced_flags),
		TEST(test_names),
		TEST(test_made_up_refs),
		TEST(test_double_frees),
		TEST(test_interior_pointers),
		TEST(test_every_other_address_of_the_heap),
		TEST(test_addresses_outside_the_heap),
		TEST(test_objects_of_another_owner_or_cache),
		TEST(test_owners_that_never_were),
		TEST(test_timeouts_and_missing_arrays),
		TEST(test_missing_handles),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
