/* Sheaves: what they hand out, what they hold back, and when they take the checked path. */
#include "tests/integration/debug/errors.h"

#include <sys/mman.h>

#define CONSTRUCTED UINT64_C(0xc0175712c7ed)
#define NAME "sheaved"

enum {
	SIZE = 64,
	CAPACITY = 16,
	MAX_HELD = 3000,
};

struct scene {
	struct slubd *slubd;
	slub_heap *heap;
	slub_cache *cache;
	slub_sheaf *sheaf;
};

static size_t constructions;

static void construct(void *object)
{
	*(uint64_t *)object = CONSTRUCTED;
	constructions++;
}

static slub_cache *cache_new(slub_heap *heap, unsigned flags)
{
	return got(slub_cache_create(heap, NAME, SIZE, 0, flags, NULL));
}

static struct scene scene_new(const char *const *arguments, unsigned flags, size_t capacity)
{
	struct scene scene = { .slubd = expect_all_free(slubd_start(arguments)) };

	scene.heap = client_new(scene.slubd);
	scene.cache = cache_new(scene.heap, flags);
	scene.sheaf = got(slub_sheaf_new(scene.cache, capacity));
	return scene;
}

static struct scene plain_scene_new(void)
{
	return scene_new(ARGS("--size", "32M"), 0, CAPACITY);
}

static uint64_t objects_out(const struct scene *scene)
{
	return json_number(slubd_cache(scene->slubd, NAME), "active_objects");
}

/* Puts `count` new objects into the sheaf, without a refill. */
static void sheaf_stock(const struct scene *scene, size_t count)
{
	while (count--)
		slub_sheaf_free(scene->sheaf, got(slub_cache_alloc(scene->cache, 0)));
}

/* Allocates until a call fails with `error`, and returns how many objects it has got. */
static size_t sheaf_exhaust(slub_sheaf *sheaf, unsigned flags, int error)
{
	size_t count = 0;

	while (slub_sheaf_alloc(sheaf, flags))
		count++;
	assert_int_equal(errno, error);
	return count;
}

static void random_calls_make(const struct scene *scene, size_t capacity, uint64_t *random)
{
	static void *objects[MAX_HELD];
	slub_sheaf *sheaf = got(slub_sheaf_new(scene->cache, capacity));
	size_t held = 0;

	for (int turn = 0; turn < 2000; turn++) {
		size_t count = random_size(random, 11) - 1;

		if (random_below(random, 2)) {
			count = MIN(count, MAX_HELD - held);
			if (count == 1)
				objects[held] = got(slub_sheaf_alloc(sheaf, 0));
			else
				assert_ok(slub_sheaf_alloc_bulk(sheaf, 0, count, objects + held));
			for (; count; count--, held++)
				*(size_t *)objects[held] = held;
		} else {
			count = MIN(count, held);
			held -= count;
			for (size_t at = held; at < held + count; at++)
				assert_int_equal(*(size_t *)objects[at], at);
			if (count == 1)
				slub_sheaf_free(sheaf, objects[held]);
			else
				slub_sheaf_free_bulk(sheaf, count, objects + held);
		}
		assert_true(sheaf->count <= capacity);
	}
	assert_int_equal(objects_out(scene), held + sheaf->count);
	slub_sheaf_destroy(sheaf);
	assert_int_equal(objects_out(scene), held);
	assert_ok(slub_cache_free_bulk(scene->cache, held, objects));
}

static void test_no_object_is_lost_or_doubled_at_any_capacity(void)
{
	struct scene scene = plain_scene_new();
	const size_t capacities[] = { 1, 2, 7, 1024 };
	uint64_t random = random_seed(1);

	for (size_t at = 0; at < ARRAY_SIZE(capacities); at++)
		random_calls_make(&scene, capacities[at], &random);
}

static void test_the_default_capacity_is_bounded_in_objects_and_bytes(void)
{
	slub_heap *heap = plain_scene_new().heap;
	const size_t cases[][2] = { { 8, 1024 }, { 4096, 128 }, { MIB, 1 } };

	for (size_t at = 0; at < ARRAY_SIZE(cases); at++) {
		slub_cache *cache = got(
			slub_cache_create(heap, text_format("%zu", at), cases[at][0], 0, 0, NULL));
		slub_sheaf *sheaf = got(slub_sheaf_new(cache, 0));

		assert_int_equal(sheaf->capacity, cases[at][1]);
		slub_sheaf_free(sheaf, got(slub_sheaf_alloc(sheaf, 0)));
	}
}

static void shared_memory_forbid(void)
{
	AUTO_FREE char *maps = file_read("/proc/self/maps");
	unsigned forbidden = 0;

	for (char *line = strtok(maps, "\n"); line; line = strtok(NULL, "\n")) {
		void *start, *end;
		char access[5];

		assert_int_equal(sscanf(line, "%p-%p %4s", &start, &end, access), 3);
		if (access[3] != 's')
			continue;
		must(mprotect(start, (size_t)((char *)end - (char *)start), PROT_NONE));
		forbidden++;
	}
	assert_true(forbidden);
}

static void use_without_shared_memory(void *context)
{
	const struct scene *scene = context;
	void *objects[CAPACITY];

	sheaf_stock(scene, CAPACITY);
	shared_memory_forbid();
	for (size_t at = 0; at < CAPACITY; at++)
		objects[at] = got(slub_sheaf_alloc(scene->sheaf, SLUB_NOWAIT));
	slub_sheaf_free_bulk(scene->sheaf, CAPACITY, objects);
	assert_ok(slub_sheaf_alloc_bulk(scene->sheaf, 0, CAPACITY, objects));
	for (size_t at = 0; at < CAPACITY; at++)
		slub_sheaf_free(scene->sheaf, objects[at]);
}

static void test_calls_between_empty_and_full_touch_no_shared_memory(void)
{
	struct scene scene = plain_scene_new();

	child_run(use_without_shared_memory, &scene);
}

static void test_its_objects_are_the_owners_and_come_back_at_a_kill(void)
{
	struct scene scene = plain_scene_new();
	slub_owner *owner = shared_new(sizeof(*owner));
	pid_t child = child_fork();

	if (!child) {
		sheaf_stock(&scene, CAPACITY);
		store_release(owner, slub_self(scene.heap));
		child_idle();
	}
	wait_until(load_acquire(owner));
	assert_int_equal(json_number(slubd_client(scene.slubd, *owner), "objects"), CAPACITY);
	child_kill(child);
	wait_until(!objects_out(&scene));
}

static void test_its_objects_can_be_handed_on(void)
{
	struct scene scene = plain_scene_new();
	slub_heap *other = client_new(scene.slubd);
	slub_ref ref = got(slub_ref_of(scene.heap, slub_sheaf_alloc(scene.sheaf, 0)));

	assert_ok(slub_free(other, got(slub_take(other, ref))));
	assert_ok(slub_free(scene.heap, got(slub_sheaf_alloc(scene.sheaf, 0))));
	assert_int_equal(objects_out(&scene), scene.sheaf->count);
}

static void test_a_refill_takes_half_of_the_capacity(void)
{
	struct scene scene = plain_scene_new();

	cpu_pin(0);
	got(slub_sheaf_alloc(scene.sheaf, 0));
	assert_int_equal(objects_out(&scene), 1 + CAPACITY / 2);
}

static void test_a_quota_is_exact_and_counts_what_is_in_it(void)
{
	struct scene scene = scene_new(ARGS("--size", "32M", "--quota", "1M"), 0, 0);
	slub_sheaf *other = got(slub_sheaf_new(scene.cache, 0));

	sheaf_stock(&scene, 100);
	assert_int_equal(sheaf_exhaust(other, 0, EDQUOT), MIB / SIZE - 100);
	assert_contains(slub_last_error(), "quota");
	slub_sheaf_destroy(scene.sheaf);
	assert_int_equal(sheaf_exhaust(other, 0, EDQUOT), 100);
}

static void test_what_it_has_counts_against_a_limit(void)
{
	struct scene scene = plain_scene_new();
	slub_sheaf *other = got(slub_sheaf_new(scene.cache, 0));
	void *objects[CAPACITY + 1];

	assert_ok(slub_cache_set_limit(scene.cache, 128));
	sheaf_stock(&scene, CAPACITY);
	assert_int_equal(sheaf_exhaust(other, 0, EDQUOT), 128 - CAPACITY);
	assert_refused(slub_sheaf_alloc_bulk(scene.sheaf, 0, CAPACITY + 1, objects), EDQUOT,
		       "limit");
	assert_ok(slub_sheaf_alloc_bulk(scene.sheaf, 0, CAPACITY, objects));
}

static void test_a_full_heap_leaves_it_alone(void)
{
	struct scene scene = scene_new(ARGS("--size", "4M"), 0, CAPACITY);

	sheaf_stock(&scene, CAPACITY);
	assert_int_equal(sheaf_exhaust(got(slub_sheaf_new(scene.cache, 0)), 0, ENOMEM),
			 4 * MIB / SIZE - CAPACITY);
	assert_int_equal(sheaf_exhaust(scene.sheaf, 0, ENOMEM), CAPACITY);
}

static void test_a_reserve_serves_it_while_the_daemon_is_stopped(void)
{
	struct slubd *slubd = slubd_start(ARGS("--size", "32M"));
	slub_cache *cache = cache_new(client_new(slubd), 0);
	slub_sheaf *sheaf = got(slub_sheaf_new(cache, 0));

	assert_ok(slub_cache_reserve(cache, 500));
	child_stop(slubd->pid);
	assert_true(sheaf_exhaust(sheaf, SLUB_NOWAIT, EAGAIN) >= 500);
	child_continue(slubd->pid);
}

static void test_its_cache_can_be_destroyed_only_while_it_is_empty(void)
{
	struct scene scene = plain_scene_new();
	slub_cache *second = cache_new(scene.heap, 0);

	sheaf_stock(&scene, 1);
	assert_refused(slub_cache_destroy(scene.cache), EBUSY, NAME);
	assert_ok(slub_free(scene.heap, slub_sheaf_alloc(scene.sheaf, 0)));
	assert_ok(slub_cache_destroy(scene.cache));
	assert_fails(slub_sheaf_new(second, 0), EINVAL, "destroyed");
	slub_cache_close(second);

	/* The sheaf's own handle must keep this one out of the old one's slot. */
	slub_cache *successor = cache_new(scene.heap, 0);

	assert_ok(slub_cache_free(successor, got(slub_cache_alloc(successor, 0))));
	assert_fails(slub_sheaf_alloc(scene.sheaf, 0), EINVAL, "destroyed");
	slub_sheaf_destroy(scene.sheaf);
}

static bool is_mapped(void *page)
{
	return !mincore(page, 1, &(unsigned char){ 0 });
}

static void test_it_outlives_its_caches_handle_and_ends_with_its_heaps(void)
{
	struct scene scene = plain_scene_new();
	slub_heap *heap = slubd_connect(scene.slubd);
	slub_cache *cache = cache_new(heap, 0);
	slub_sheaf *sheaf = got(slub_sheaf_new(cache, CAPACITY));

	slub_cache_close(cache);
	slub_sheaf_free(sheaf, got(slub_sheaf_alloc(sheaf, 0)));
	assert_true(is_mapped(sheaf) && objects_out(&scene));
	slub_disconnect(heap);
	assert_false(is_mapped(sheaf));
	slub_sheaf_destroy(scene.sheaf);
	assert_false(is_mapped(scene.sheaf));
	wait_until(!objects_out(&scene));
}

static void child_allocates(void *context)
{
	const struct scene *scene = context;

	/* A free would refuse an object of the parent's. */
	for (int count = 0; count < 2 * CAPACITY; count++)
		assert_ok(slub_free(scene->heap, got(slub_sheaf_alloc(scene->sheaf, 0))));
	assert_int_equal(scene->sheaf->capacity, CAPACITY);
}

static void child_frees(void *context)
{
	const struct scene *scene = context;
	void *object = got(slub_cache_alloc(scene->cache, 0));

	slub_sheaf_free_bulk(scene->sheaf, 1, &object);
	assert_int_equal(scene->sheaf->count, 1);
	assert_ptr_equal(slub_sheaf_alloc(scene->sheaf, 0), object);
}

static void child_destroys(void *context)
{
	slub_sheaf_destroy(((const struct scene *)context)->sheaf);
}

static void test_it_is_empty_in_a_forked_child(void)
{
	struct scene scene = plain_scene_new();

	sheaf_stock(&scene, CAPACITY / 2);
	child_run(child_allocates, &scene);
	child_run(child_frees, &scene);
	child_run(child_destroys, &scene);
	wait_until(objects_out(&scene) == CAPACITY / 2);
	for (int count = 0; count < CAPACITY / 2; count++)
		assert_ok(slub_free(scene.heap, slub_sheaf_alloc(scene.sheaf, 0)));
	assert_int_equal(objects_out(&scene), 0);
}

static void test_each_object_is_constructed_once(void)
{
	struct scene scene = plain_scene_new();
	slub_cache *cache = got(slub_cache_create(scene.heap, "built", SIZE, 0, 0, construct));
	void *objects[100];

	constructions = 0;
	assert_ok(slub_cache_set_limit(cache, 128));
	for (int round = 0; round < 20; round++) {
		slub_sheaf *sheaf = got(slub_sheaf_new(cache, CAPACITY));

		for (size_t at = 0; at < ARRAY_SIZE(objects); at++) {
			objects[at] = got(slub_sheaf_alloc(sheaf, 0));
			assert_int_equal(*(uint64_t *)objects[at], CONSTRUCTED);
		}
		slub_sheaf_free_bulk(sheaf, ARRAY_SIZE(objects), objects);
		slub_sheaf_destroy(sheaf);
	}
	assert_in_range(constructions, ARRAY_SIZE(objects), 128);
}

static void test_debugging_checks_every_call(void)
{
	struct scene scene = scene_new(ARGS("--size", "32M"), SLUB_CONSISTENCY_CHECKS, CAPACITY);
	void *objects[3];

	assert_ok(slub_sheaf_alloc_bulk(scene.sheaf, 0, ARRAY_SIZE(objects), objects));
	assert_int_equal(objects_out(&scene), 3);
	slub_sheaf_free(scene.sheaf, objects[1]);
	assert_int_equal(objects_out(&scene), 2);
	slub_sheaf_free_bulk(scene.sheaf, ARRAY_SIZE(objects), objects);
	only_fault(scene.slubd, "double_free");
	assert_int_equal(objects_out(&scene), 0);
}

static void test_it_keeps_no_secret_of_a_cache_that_zeroes_on_free(void)
{
	struct scene scene = scene_new(ARGS("--size", "32M"), SLUB_ZERO_ON_FREE, CAPACITY);
	void *object = memset(got(slub_sheaf_alloc(scene.sheaf, 0)), 0x5e, SIZE);

	slub_sheaf_free(scene.sheaf, object);
	assert_true(bytes_are(object, SIZE, 0));
}

static void test_a_trace_that_starts_later_empties_it_once_it_is_full(void)
{
	struct scene scene = plain_scene_new();

	sheaf_stock(&scene, CAPACITY);
	free(got(slub_report(scene.heap, "trace/" NAME)));
	sheaf_stock(&scene, 1);
	assert_int_equal(objects_out(&scene), 0);
}

static void test_a_bad_object_does_not_keep_the_others_from_being_freed(void)
{
	struct scene scene = plain_scene_new();

	sheaf_stock(&scene, 3);
	slub_sheaf_free(scene.sheaf, &scene);
	sheaf_stock(&scene, 3);
	slub_sheaf_destroy(scene.sheaf);
	assert_int_equal(objects_out(&scene), 0);
}

static void test_bad_arguments_are_refused_whatever_it_holds(void)
{
	struct scene scene = plain_scene_new();
	void *object;

	assert_fails(slub_sheaf_new(NULL, 0), EINVAL, "NULL");
	assert_fails(slub_sheaf_new(scene.cache, MIB + 1), EINVAL, "1,048,576");
	slub_sheaf_destroy(got(slub_sheaf_new(scene.cache, MIB)));
	slub_sheaf_destroy(NULL);
	for (size_t count = 0; count < 2; count++, sheaf_stock(&scene, 1)) {
		assert_fails(slub_sheaf_alloc(scene.sheaf, SLUB_ZERO), EINVAL, "flag");
		assert_refused(slub_sheaf_alloc_bulk(scene.sheaf, SLUB_PERSIST, 1, &object), EINVAL,
			       "flag");
		assert_ok(slub_sheaf_alloc_bulk(scene.sheaf, 0, 0, NULL));
		slub_sheaf_free_bulk(scene.sheaf, 0, NULL);
		slub_sheaf_free(scene.sheaf, NULL);
		assert_int_equal(scene.sheaf->count, count);
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_no_object_is_lost_or_doubled_at_any_capacity),
		TEST(test_the_default_capacity_is_bounded_in_objects_and_bytes),
		TEST(test_calls_between_empty_and_full_touch_no_shared_memory),
		TEST(test_its_objects_are_the_owners_and_come_back_at_a_kill),
		TEST(test_its_objects_can_be_handed_on),
		TEST(test_a_refill_takes_half_of_the_capacity),
		TEST(test_a_quota_is_exact_and_counts_what_is_in_it),
		TEST(test_what_it_has_counts_against_a_limit),
		TEST(test_a_full_heap_leaves_it_alone),
		TEST(test_a_reserve_serves_it_while_the_daemon_is_stopped),
		TEST(test_its_cache_can_be_destroyed_only_while_it_is_empty),
		TEST(test_it_outlives_its_caches_handle_and_ends_with_its_heaps),
		TEST(test_it_is_empty_in_a_forked_child),
		TEST(test_each_object_is_constructed_once),
		TEST(test_debugging_checks_every_call),
		TEST(test_it_keeps_no_secret_of_a_cache_that_zeroes_on_free),
		TEST(test_a_trace_that_starts_later_empties_it_once_it_is_full),
		TEST(test_a_bad_object_does_not_keep_the_others_from_being_freed),
		TEST(test_bad_arguments_are_refused_whatever_it_holds),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
