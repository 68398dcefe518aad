/* Named caches: creation, alignment, constructors, bulk calls, shrinking and destruction. */
#include "tests/support/client.h"

#include "shm/limits.h"

#define CONSTRUCTED UINT64_C(0xc0175712c7ed)

static size_t constructions;

static void construct(void *object)
{
	*(uint64_t *)object = CONSTRUCTED;
	constructions++;
}

static struct slubd *start(const char *size)
{
	constructions = 0;
	return expect_all_free(slubd_start(ARGS("--size", size)));
}

static slub_cache *cache_new(slub_heap *heap, const char *name, size_t size)
{
	return got(slub_cache_create(heap, name, size, 0, 0, NULL));
}

static uint64_t cache_number(const struct slubd *slubd, const char *name, const char *key)
{
	return json_number(slubd_cache(slubd, name), key);
}

static void test_create_opens_an_equal_cache_and_refuses_another(void)
{
	struct slubd *slubd = start("32M");
	slub_heap *one = client_new(slubd);
	slub_heap *other = client_new(slubd);

	got(slub_cache_alloc(cache_new(one, "inode", 200), 0));
	got(slub_cache_alloc_node(cache_new(other, "inode", 200), SLUB_THISNODE, -1));
	got(slub_cache_alloc(cache_new(other, "inode", 200), 0));
	assert_fails(slub_cache_create(other, "inode", 201, 0, 0, NULL), EEXIST, "inode");
	assert_fails(slub_cache_create(other, "inode", 200, 128, 0, NULL), EEXIST, "inode");
	assert_fails(slub_cache_create(other, "inode", 200, 0, SLUB_HWCACHE_ALIGN, NULL), EEXIST,
		     "inode");
	assert_int_equal(cache_number(slubd, "inode", "active_objects"), 3);
	assert_int_equal(cache_number(slubd, "inode", "object_size"), 200);
}

static void test_names_may_be_long_and_odd(void)
{
	struct slubd *slubd = start("32M");
	slub_heap *heap = client_new(slubd);
	const char *names[] = { "x", "kmalloc", "a#.\"\\%s%n{~}", text_format("%0127d", 7) };

	for (size_t i = 0; i < ARRAY_SIZE(names); i++) {
		cache_new(heap, names[i], 8 + i);
		assert_int_equal(cache_number(slubd, names[i], "object_size"), 8 + i);
	}
}

static void assert_cache_aligns(slub_heap *heap, size_t size, size_t align, unsigned flags,
				size_t expected)
{
	slub_cache *cache = got(slub_cache_create(heap, "aligned", size, align, flags, NULL));
	void *objects[5];

	assert_ok(slub_cache_alloc_bulk(cache, 0, ARRAY_SIZE(objects), objects));
	for (size_t i = 0; i < ARRAY_SIZE(objects); i++) {
		if ((uintptr_t)objects[i] % expected)
			fail_msg("%zu bytes aligned to %zu are at %p", size, align, objects[i]);
		assert_true(slub_usable_size(heap, objects[i]) >= size);
		stamp_write(objects[i], size, i);
	}
	for (size_t i = 0; i < ARRAY_SIZE(objects); i++)
		assert_true(stamp_holds(objects[i], size, i));
	assert_ok(slub_cache_free_bulk(cache, ARRAY_SIZE(objects), objects));
	assert_ok(slub_cache_destroy(cache));
}

static void test_objects_are_aligned_as_asked(void)
{
	slub_heap *heap = client_new(start("64M"));

	assert_cache_aligns(heap, 1, 0, 0, 8);
	assert_cache_aligns(heap, 24, 0, 0, 16);
	assert_cache_aligns(heap, 512, 0, 0, 512);
	assert_cache_aligns(heap, 4096, 0, 0, 4096);
	assert_cache_aligns(heap, 3 * MIB + 1, 0, 0, 16);
	assert_cache_aligns(heap, 8, 0, SLUB_HWCACHE_ALIGN, 64);
	assert_cache_aligns(heap, 65, 8, SLUB_HWCACHE_ALIGN, 64);
	assert_cache_aligns(heap, 65, 256, SLUB_HWCACHE_ALIGN, 256);
	for (size_t align = 1; align <= 2 * MIB; align *= 2) {
		assert_cache_aligns(heap, 20, align, 0, align);
		assert_cache_aligns(heap, align + 1, align, 0, align);
	}
}

static void test_flags_of_allocation_work_on_a_cache(void)
{
	struct slubd *slubd = start("32M");
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = cache_new(heap, "flags", 100);
	void *object;

	assert_fails(slub_cache_alloc(cache, SLUB_NOWAIT), EAGAIN, "wait");
	wait_until((object = slub_cache_alloc(cache, SLUB_NOWAIT)));
	for (int i = 0; i < 2000; i++) {
		size_t usable = slub_usable_size(heap, object);

		memset(object, 0xee, usable);
		assert_ok(slub_cache_free(cache, object));
		object = got(slub_cache_alloc(cache, SLUB_ZERO | SLUB_PERSIST));
		assert_true(bytes_are(object, usable, 0));
	}
	assert_check_passes(slubd);
	assert_int_equal(slubd_meminfo(slubd, "persistent_objects"), 1);
	assert_ok(slub_free(heap, object));
}

/* Fills the heap, so that every object of the cache is seen. Each must be constructed. */
static size_t take_all(slub_cache *cache, void **objects, unsigned flags)
{
	size_t count = 0;

	while ((objects[count] = slub_cache_alloc(cache, flags)))
		assert_int_equal(*(uint64_t *)objects[count++], CONSTRUCTED);
	assert_int_equal(errno, ENOMEM);
	return count;
}

static void test_constructor_runs_once_for_each_object(void)
{
	struct slubd *slubd =
		expect_all_free(slubd_start(ARGS("--size", "2M", "--min-partial", "1000")));
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = got(slub_cache_create(heap, "built", 4096, 0, 0, construct));
	void *objects[2 * MIB / 4096 + 1];

	constructions = 0;
	assert_fails(slub_cache_alloc(cache, SLUB_ZERO), EINVAL, "constructor");
	assert_int_equal(take_all(cache, objects, 0), 512);
	assert_int_equal(constructions, 512);
	for (size_t i = 0; i < 512; i += 2)
		assert_ok(i % 4 ? slub_cache_free(cache, objects[i])
				: slub_free_ref(heap, slub_ref_of(heap, objects[i])));
	assert_int_equal(take_all(cache, objects, SLUB_PERSIST), 256);
	assert_ok(slub_cache_free_bulk(cache, 256, objects));
	assert_ok(slub_cache_alloc_bulk(cache, 0, 256, objects));
	assert_int_equal(constructions, 512);
}

static void test_constructor_runs_again_after_the_owner_died(void)
{
	struct slubd *slubd = start("2M");
	slub_heap *dies = slubd_connect(slubd);
	slub_heap *heap = client_new(slubd);
	void *objects[2 * MIB / 4096 + 1];

	take_all(got(slub_cache_create(dies, "built", 4096, 0, 0, construct)), objects, 0);
	for (size_t i = 0; i < 512; i++) {
		*(uint64_t *)objects[i] = 0;
		if (i % 2) /* keeps the slabs in being */
			got(slub_give(dies, objects[i], slub_self(heap)));
	}
	slub_disconnect(dies);
	assert_int_equal(
		take_all(got(slub_cache_create(heap, "built", 4096, 0, 0, construct)), objects, 0),
		256);
	assert_int_equal(constructions, 512 + 256);
}

static void test_constructor_runs_again_after_the_pages_served_another_cache(void)
{
	slub_heap *heap = client_new(start("2M"));
	slub_cache *cache = got(slub_cache_create(heap, "built", 4096, 0, 0, construct));
	void *objects[2 * MIB / 4096 + 1];

	assert_ok(slub_cache_free_bulk(cache, take_all(cache, objects, 0), objects));
	assert_ok(slub_free(heap, got(slub_alloc(heap, 2 * MIB, SLUB_ZERO))));
	assert_int_equal(take_all(cache, objects, 0), 512);
}

static void test_handle_without_a_constructor_does_not_pass_objects_as_constructed(void)
{
	slub_heap *heap = client_new(start("2M"));
	slub_cache *plain = cache_new(heap, "built", 4096);
	slub_cache *cache = got(slub_cache_create(heap, "built", 4096, 0, 0, construct));
	void *objects[2 * MIB / 4096 + 1];

	assert_ok(slub_cache_alloc_bulk(plain, SLUB_ZERO, 20, objects));
	assert_ok(slub_cache_free_bulk(plain, 19, objects));
	assert_int_equal(take_all(cache, objects, 0), 511);
}

static void test_bulk_allocation_is_all_or_none(void)
{
	struct slubd *slubd = start("2M");
	slub_cache *cache = cache_new(client_new(slubd), "bulk", 1024);
	static void *objects[2049];

	assert_ok(slub_cache_alloc_bulk(cache, 0, 0, NULL));
	assert_refused(slub_cache_alloc_bulk(cache, 0, 2049, objects), ENOMEM, "heap");
	assert_refused(slub_cache_alloc_bulk(cache, SLUB_PERSIST, 2049, objects), ENOMEM, "heap");
	assert_int_equal(slubd_active_bytes(slubd), 0);
	assert_ok(slub_cache_alloc_bulk(cache, SLUB_ZERO, 2048, objects));
	assert_int_equal(slubd_active_bytes(slubd), 2 * MIB);
	for (size_t i = 0; i < 2048; i++) {
		assert_true(bytes_are(objects[i], 1024, 0));
		memset(objects[i], 1, 1024);
	}
	assert_ok(slub_cache_free_bulk(cache, 0, NULL));
	assert_ok(slub_cache_free_bulk(cache, 2048, objects));
	assert_int_equal(slubd_active_bytes(slubd), 0);
}

static void test_bulk_free_is_all_or_none(void)
{
	struct slubd *slubd = start("32M");
	slub_heap *heap = client_new(slubd);
	slub_heap *other = client_new(slubd);
	slub_cache *cache = cache_new(heap, "bulk", 64);
	void *theirs = got(slub_cache_alloc(cache_new(other, "bulk", 64), 0));
	void *objects[10];

	assert_ok(slub_cache_alloc_bulk(cache, 0, 9, objects));

	slub_ref ref = got(slub_ref_of(heap, objects[0]));

	objects[9] = got(slub_alloc(heap, 64, 0));
	assert_refused(slub_cache_free_bulk(cache, 10, objects), EINVAL, "cache");
	objects[9] = slub_at(heap, slub_offset_of(other, theirs));
	assert_refused(slub_cache_free_bulk(cache, 10, objects), EPERM, "another process");
	objects[9] = objects[3];
	assert_refused(slub_cache_free_bulk(cache, 10, objects), EALREADY, "free");
	objects[9] = objects[0]; /* twice, and with a ref out */
	assert_refused(slub_cache_free_bulk(cache, 10, objects), EALREADY, "free");
	assert_int_equal(cache_number(slubd, "bulk", "active_objects"), 10);
	assert_ptr_equal(slub_peek(heap, ref), objects[0]);
	assert_ok(slub_cache_free_bulk(cache, 9, objects));
	assert_int_equal(cache_number(slubd, "bulk", "active_objects"), 1);
}

static void test_close_leaves_the_cache_and_its_objects(void)
{
	struct slubd *slubd = start("32M");
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = cache_new(heap, "closed", 48);
	void *object = got(slub_cache_alloc(cache, 0));

	slub_cache_close(cache);
	slub_cache_close(NULL);
	assert_int_equal(cache_number(slubd, "closed", "active_objects"), 1);
	assert_ok(slub_cache_free(cache_new(heap, "closed", 48), object));
}

static void test_shrink_releases_the_empty_slabs_of_that_cache_only(void)
{
	struct slubd *slubd = start("32M");
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = cache_new(heap, "shrunk", 512);
	slub_cache *bystander = cache_new(heap, "bystander", 512);
	void *objects[1000];

	assert_ok(slub_cache_free(bystander, got(slub_cache_alloc(bystander, 0))));
	assert_ok(slub_cache_alloc_bulk(cache, 0, 1000, objects));
	stamp_write(objects[999], 512, 1);
	assert_ok(slub_cache_free_bulk(cache, 999, objects));
	assert_ok(slub_cache_shrink(cache));

	json_object *counts = slubd_cache(slubd, "shrunk");

	assert_int_equal(json_number(counts, "objects"), json_number(counts, "objects_per_slab"));
	assert_int_equal(json_number(counts, "cpu_objects"), 0);
	assert_true(cache_number(slubd, "bystander", "objects") > 0);
	assert_true(stamp_holds(objects[999], 512, 1));
}

static void test_destroy_waits_for_the_last_object(void)
{
	struct slubd *slubd = start("32M");
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = cache_new(heap, "doomed", 64);
	void *object = got(slub_cache_alloc(cache, SLUB_PERSIST));

	assert_refused(slub_cache_destroy(cache), EBUSY, "doomed");
	assert_ok(slub_cache_free(cache, got(slub_cache_alloc(cache, 0))));
	assert_ok(slub_cache_free(cache, object));
	assert_ok(slub_cache_destroy(cache));
	assert_null(slubd_cache(slubd, "doomed"));
	assert_int_equal(slubd_meminfo(slubd, "free_bytes"), 32 * MIB);
}

static void test_handle_of_a_destroyed_cache_never_reaches_its_successor(void)
{
	struct slubd *slubd = start("32M");
	slub_heap *heap = client_new(slubd);
	slub_cache *stale = cache_new(client_new(slubd), "reborn", 64);

	cpu_pin(0);
	for (int i = 0; i < 1000; i++)
		assert_ok(slub_cache_free(stale, got(slub_cache_alloc(stale, 0))));
	assert_ok(slub_cache_destroy(cache_new(heap, "reborn", 64)));
	assert_fails(slub_cache_alloc(stale, 0), EINVAL, "destroyed");

	slub_cache *successor = cache_new(heap, "reborn", 32);

	for (int i = 0; i < 1000; i++) {
		assert_ok(slub_cache_free(successor, got(slub_cache_alloc(successor, 0))));
		assert_fails(slub_cache_alloc(stale, 0), EINVAL, "destroyed");
	}
	assert_refused(slub_cache_shrink(stale), EINVAL, "destroyed");
	assert_ok(slub_cache_destroy(stale));
	assert_int_equal(cache_number(slubd, "reborn", "object_size"), 32);
}

static void test_too_many_caches_is_enospc_until_one_is_destroyed(void)
{
	slub_heap *heap = client_new(start("32M"));
	slub_cache *last = NULL;
	unsigned count = 0;

	for (slub_cache *next;
	     (next = slub_cache_create(heap, text_format("c%u", count), 8, 0, 0, NULL));
	     last = next)
		assert_true(++count < SHM_MAX_CACHES);
	assert_fails(slub_cache_create(heap, "more", 8, 0, 0, NULL), ENOSPC, "caches");
	assert_true(count > SHM_MAX_CACHES - 100);
	cache_new(heap, "c0", 8);
	assert_ok(slub_cache_destroy(last));
	got(slub_cache_alloc(cache_new(heap, "more", 8), 0));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_create_opens_an_equal_cache_and_refuses_another),
		TEST(test_names_may_be_long_and_odd),
		TEST(test_objects_are_aligned_as_asked),
		TEST(test_flags_of_allocation_work_on_a_cache),
		TEST(test_constructor_runs_once_for_each_object),
		TEST(test_constructor_runs_again_after_the_owner_died),
		TEST(test_constructor_runs_again_after_the_pages_served_another_cache),
		TEST(test_handle_without_a_constructor_does_not_pass_objects_as_constructed),
		TEST(test_bulk_allocation_is_all_or_none),
		TEST(test_bulk_free_is_all_or_none),
		TEST(test_close_leaves_the_cache_and_its_objects),
		TEST(test_shrink_releases_the_empty_slabs_of_that_cache_only),
		TEST(test_destroy_waits_for_the_last_object),
		TEST(test_handle_of_a_destroyed_cache_never_reaches_its_successor),
		TEST(test_too_many_caches_is_enospc_until_one_is_destroyed),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
