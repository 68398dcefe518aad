/* Quotas of clients and limits of caches, and how far each can be overshot. */
#include "tests/support/client.h"

#include <pthread.h>

#define QUOTA (4 * MIB)
#define LIST_BYTES (512 * KIB)

enum {
	THREADS = 4,
};

static struct slubd *start_with_quota(void)
{
	return expect_all_free(slubd_start(ARGS("--size", "256M", "--quota", "4M")));
}

struct fill {
	slub_heap *heap;
	slub_cache *cache;
	size_t size;
	unsigned flags;
	void *last;
	uint64_t objects;
};

/* Adds to the chain until the call is refused, which must be with EDQUOT. */
static void *fill_up(void *context)
{
	struct fill *fill = context;

	for (;;) {
		void **object = fill->cache ? slub_cache_alloc(fill->cache, fill->flags)
					    : slub_alloc(fill->heap, fill->size, fill->flags);

		if (!object && errno == EAGAIN)
			continue;
		if (!object)
			break;
		*object = fill->last;
		fill->last = object;
		fill->objects++;
	}
	assert_int_equal(errno, EDQUOT);
	return NULL;
}

static void test_a_client_alone_gets_its_quota_and_no_more(void)
{
	struct slubd *slubd = start_with_quota();
	const size_t sizes[] = { 8, 64, 4096, 128 * KIB, MIB };

	cpu_pin(0);
	for (size_t at = 0; at < ARRAY_SIZE(sizes); at++) {
		struct fill fill = { .heap = slubd_connect(slubd), .size = sizes[at] };

		fill_up(&fill);
		assert_contains(slub_last_error(), "quota");
		assert_int_equal(fill.objects * fill.size, QUOTA);
		slub_disconnect(fill.heap);
	}
}

static void test_only_the_offender_is_refused(void)
{
	struct slubd *slubd = start_with_quota();
	struct fill offender = { .heap = client_new(slubd), .size = 256 };
	struct fill other = { .heap = client_new(slubd), .size = 256 };

	cpu_pin(0);
	fill_up(&offender);
	/* Each round leaves objects on the list that the two share. */
	for (int round = 0; round < 100; round++) {
		assert_ok(slub_free(other.heap, got(slub_alloc(other.heap, 256, 0))));
		assert_fails(slub_alloc(offender.heap, 256, 0), EDQUOT, "quota");
	}
	fill_up(&other);
	assert_in_range(other.objects * 256, QUOTA, QUOTA + LIST_BYTES);
}

static void test_freeing_makes_room_at_once(void)
{
	struct slubd *slubd = start_with_quota();
	struct fill fill = { .heap = client_new(slubd), .size = 1024 };

	cpu_pin(0);
	fill_up(&fill);

	void *first = fill.last;

	fill.last = *(void **)first;
	assert_ok(slub_free(fill.heap, first));
	first = got(slub_alloc(fill.heap, 1024, SLUB_NOWAIT));
	assert_fails(slub_alloc(fill.heap, 1024, SLUB_NOWAIT), EDQUOT, "quota");
	assert_ok(slub_free(fill.heap, first));
	chain_free(fill.heap, fill.last);
	got(slub_alloc(fill.heap, 3 * MIB, 0));
	assert_fails(slub_alloc(fill.heap, 2 * MIB, 0), EDQUOT, "quota");
	assert_fails(slub_alloc(fill.heap, 5 * MIB, 0), EDQUOT, "quota");
	got(slub_alloc(fill.heap, 64, 0));
}

static void test_threads_overshoot_by_at_most_a_list_each(void)
{
	slub_heap *heap = client_new(start_with_quota());
	struct fill fills[THREADS];
	pthread_t threads[THREADS];
	uint64_t bytes = 0;

	for (size_t at = 0; at < THREADS; at++) {
		fills[at] = (struct fill){ .heap = heap, .size = at % 2 ? 64 : 2048 };
		assert_int_equal(pthread_create(&threads[at], NULL, fill_up, &fills[at]), 0);
	}
	for (size_t at = 0; at < THREADS; at++) {
		pthread_join(threads[at], NULL);
		bytes += fills[at].objects * fills[at].size;
	}
	assert_in_range(bytes, QUOTA / 2, QUOTA + THREADS * LIST_BYTES);
}

/* With the daemon stopped, no count can correct the estimates. */
static void test_objects_count_for_whoever_has_them_now(void)
{
	struct slubd *slubd = start_with_quota();
	slub_heap *giver = client_new(slubd);
	slub_heap *taker = client_new(slubd);
	void *ready[] = { got(slub_alloc(giver, 3 * MIB, 0)), got(slub_alloc(taker, 3 * MIB, 0)) };

	assert_ok(slub_free(giver, ready[0]));
	assert_ok(slub_free(taker, ready[1]));
	child_stop(slubd->pid);
	for (int round = 0; round < 30; round++) {
		void *object = got(slub_alloc(giver, 3 * MIB, SLUB_NOWAIT));
		slub_ref ref = got(round % 3 ? slub_ref_of(giver, object)
					     : slub_give(giver, object, slub_self(taker)));

		if (round % 3 == 1)
			got(slub_take(taker, ref));
		if (round % 3 != 2)
			assert_fails(slub_alloc(taker, 3 * MIB, SLUB_NOWAIT), EDQUOT, "quota");
		assert_ok(round % 3 == 1
				  ? slub_free(taker, slub_at(taker, slub_offset_of(giver, object)))
				  : slub_free_ref(taker, ref));
	}
	child_continue(slubd->pid);
}

static void test_a_free_makes_room_without_a_count(void)
{
	struct slubd *slubd = start_with_quota();
	slub_heap *heap = client_new(slubd);
	void *objects[3 * KIB];

	cpu_pin(0);
	assert_ok(slub_free(heap, got(slub_alloc(heap, 3 * MIB, 0))));
	for (size_t at = 0; at < ARRAY_SIZE(objects); at++)
		objects[at] = got(slub_alloc(heap, KIB, 0));
	child_stop(slubd->pid);
	for (size_t at = 0; at < ARRAY_SIZE(objects); at++)
		assert_ok(slub_free(heap, objects[at]));
	for (int round = 0; round < 2; round++)
		assert_ok(slub_free(heap,
				    got(slub_alloc(heap, 3 * MIB, SLUB_NOWAIT | SLUB_PERSIST))));
	child_continue(slubd->pid);
}

static void test_a_client_inherits_nothing_with_its_slot(void)
{
	struct slubd *slubd = start_with_quota();
	slub_heap *first = slubd_connect(slubd);
	slub_heap *other = client_new(slubd);

	got(slub_alloc(first, 3 * MIB, 0));
	slub_disconnect(first);
	assert_heap_all_free(slubd);
	assert_ok(slub_free(other, got(slub_alloc(other, 3 * MIB, 0))));

	slub_heap *second = client_new(slubd);

	child_stop(slubd->pid);
	got(slub_alloc(second, 3 * MIB, SLUB_NOWAIT));
	child_continue(slubd->pid);
}

static void test_a_client_with_room_again_returns_to_the_cpu_lists(void)
{
	struct slubd *slubd = start_with_quota();
	struct fill fill = { .heap = client_new(slubd), .size = 1024 };

	cpu_pin(0);
	fill_up(&fill);
	chain_free(fill.heap, fill.last);
	assert_ok(slub_free(fill.heap, got(slub_alloc(fill.heap, 64, 0))));
	assert_check_passes(slubd);
	assert_int_equal(json_number(slubd_cache(slubd, "kmalloc-64"), "cpu_objects") > 0,
			 have_rseq());
}

static void test_persistent_objects_count_for_their_program(void)
{
	struct slubd *slubd = start_with_quota();
	slub_heap *first = slubd_connect(slubd);
	slub_ref ref = got(slub_ref_of(first, got(slub_alloc(first, 3 * MIB, SLUB_PERSIST))));

	slub_disconnect(first);
	assert_check_passes(slubd);

	slub_heap *second = client_new(slubd);

	assert_fails(slub_alloc(second, 2 * MIB, SLUB_PERSIST), EDQUOT, "persistent");
	assert_ok(slub_free_ref(client_new(slubd), ref));
	got(slub_alloc(second, 2 * MIB, 0));
}

static void test_an_account_overrides_the_usual_quota_and_reloads(void)
{
	struct slubd *slubd = expect_all_free(slubd_new());
	const char *file = text_format("%s/slubd.conf", slubd->directory);

	file_write(file, "size = 64M\nquota = 1M\n[quota]\n%u = 3M\n%u = 9M\n", getuid(),
		   getuid() + 1);
	slubd_launch(slubd, ARGS("--config", file));

	struct fill fill = { .heap = client_new(slubd), .size = 4096 };

	cpu_pin(0);
	fill_up(&fill);
	assert_int_equal(fill.objects * 4096, 3 * MIB);
	file_write(file, "size = 64M\n");
	must(kill(slubd->pid, SIGHUP));
	wait_until(slub_alloc(fill.heap, 8 * MIB, 0));
	file_write(file, "size = 64M\nquota = 10M\n");
	must(kill(slubd->pid, SIGHUP));
	wait_until(!slub_free(fill.heap, slub_alloc(fill.heap, MIB, 0)) && errno == EDQUOT);
}

static void test_a_cache_stops_within_a_page_of_its_limit(void)
{
	slub_heap *heap = client_new(expect_all_free(slubd_start(ARGS("--size", "64M"))));
	const size_t cases[][2] = {
		{ 16, 1 }, { 48, 1000 }, { 1024, 777 }, { 20000, 50 }, { MIB, 3 }
	};

	for (size_t at = 0; at < 2 * ARRAY_SIZE(cases); at++) {
		size_t size = cases[at / 2][0];
		size_t limit = cases[at / 2][1];
		struct fill fill = { .cache = got(
					     slub_cache_create(heap, "limited", size, 0, 0, NULL)),
				     .flags = at % 2 ? SLUB_NOWAIT : 0 };

		assert_ok(slub_cache_set_limit(fill.cache, limit));
		cpu_pin(0);
		fill_up(&fill);
		assert_contains(slub_last_error(), "limit");
		assert_in_range(fill.objects, limit, limit + 4096 / size);
		got(slub_alloc(heap, size, 0));
		chain_free(heap, fill.last);
		assert_ok(slub_cache_destroy(fill.cache));
	}
}

static void test_a_limited_cache_gets_back_what_other_cpus_hold(void)
{
	slub_heap *heap = client_new(expect_all_free(slubd_start(ARGS("--size", "64M"))));
	struct fill first = { .cache = got(slub_cache_create(heap, "limited", 64, 0, 0, NULL)) };
	struct fill second = first;

	assert_ok(slub_cache_set_limit(first.cache, 640));
	cpu_pin(0);
	fill_up(&first);
	chain_free(heap, first.last);
	cpu_pin(1);
	fill_up(&second);
	assert_int_equal(second.objects, 640);
}

static void test_a_limit_lasts_as_long_as_its_cache(void)
{
	struct slubd *slubd = expect_all_free(slubd_start_backed(ARGS("--size", "64M")));
	slub_heap *heap = client_new(slubd);
	struct fill fill = { .cache = got(slub_cache_create(heap, "limited", 4096, 0, 0, NULL)) };

	cpu_pin(0);
	assert_ok(slub_cache_set_limit(fill.cache, 10));
	slubd_restart(slubd);
	fill_up(&fill);
	assert_int_equal(fill.objects, 10);
	assert_ok(slub_cache_set_limit(fill.cache, 25));
	fill_up(&fill);
	assert_int_equal(fill.objects, 25);
	assert_ok(slub_cache_set_limit(fill.cache, 0));
	assert_ok(slub_cache_free(fill.cache, got(slub_cache_alloc(fill.cache, 0))));
	assert_ok(slub_cache_set_limit(fill.cache, 1));
	chain_free(heap, fill.last);
	assert_ok(slub_cache_destroy(fill.cache));

	slub_cache *successor = got(slub_cache_create(heap, "limited", 4096, 0, 0, NULL));

	for (int made = 0; made < 100; made++)
		got(slub_cache_alloc(successor, 0));
	assert_refused(slub_cache_set_limit(NULL, 1), EINVAL, "NULL");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_a_client_alone_gets_its_quota_and_no_more),
		TEST(test_only_the_offender_is_refused),
		TEST(test_freeing_makes_room_at_once),
		TEST(test_threads_overshoot_by_at_most_a_list_each),
		TEST(test_objects_count_for_whoever_has_them_now),
		TEST(test_a_free_makes_room_without_a_count),
		TEST(test_a_client_inherits_nothing_with_its_slot),
		TEST(test_a_client_with_room_again_returns_to_the_cpu_lists),
		TEST(test_persistent_objects_count_for_their_program),
		TEST(test_an_account_overrides_the_usual_quota_and_reloads),
		TEST(test_a_cache_stops_within_a_page_of_its_limit),
		TEST(test_a_limited_cache_gets_back_what_other_cpus_hold),
		TEST(test_a_limit_lasts_as_long_as_its_cache),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
