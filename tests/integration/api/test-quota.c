/* Quotas of clients and limits of caches, and how far each can be overshot. */
#include "client/handle/heap.h"
#include "shm/account.h"
#include "tests/support/client.h"

#include <pthread.h>
#include <sys/prctl.h>

#define QUOTA (4 * MIB)
#define MARGIN (QUOTA / 16)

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

/* The test lowers the account, as a recount does that meets a stalled gift. */
static void test_an_account_that_is_too_low_is_mended(void)
{
	struct fill fill = { .heap = client_new(start_with_quota()), .size = 4096 };

	cpu_pin(0);
	fill_up(&fill);
	account_release(fill.heap->process.account, MIB);
	for (int recount = 0; recount < 2; recount++) {
		wait_until(clock_now() >= fill.heap->process.recount_at);
		fill_up(&fill);
	}
	assert_int_equal(fill.objects * fill.size, QUOTA + MIB);
	chain_free(fill.heap, fill.last);
	fill = (struct fill){ .heap = fill.heap, .size = 4096 };
	fill_up(&fill);
	assert_int_equal(fill.objects * fill.size, QUOTA);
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
	assert_int_equal(other.objects * 256, QUOTA);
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

static void test_threads_stop_within_the_margin(void)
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
	assert_in_range(bytes, QUOTA - THREADS * 2048, QUOTA + MARGIN + THREADS * 2048);
}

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

static void test_a_free_makes_room_without_the_daemon(void)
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

static void test_a_client_with_a_quota_uses_the_cpu_lists(void)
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

static void assert_room_is(slub_heap *heap, uint64_t bytes)
{
	struct fill fill = { .heap = heap, .size = 64 * KIB };

	fill_up(&fill);
	assert_int_equal(fill.objects * fill.size, bytes);
	chain_free(heap, fill.last);
}

/* Nobody is killed here, so no audit mends the program's account. */
static void test_a_persistent_object_stops_counting_whoever_frees_it(void)
{
	struct slubd *slubd = start_with_quota();
	slub_heap *heap = client_new(slubd);
	slub_ref refs[3];

	for (size_t at = 0; at < ARRAY_SIZE(refs); at++)
		refs[at] = got(slub_ref_of(
			heap, got(slub_object_open(heap, text_format("%zu", at), MIB))));
	assert_room_is(heap, MIB);
	assert_int_equal(slubctl_run(slubd, ARGS("free", text_format("%#lx", refs[0])))->status, 0);
	assert_room_is(heap, 2 * MIB);
	got(slub_hold(heap, refs[2]));
	for (size_t at = 1; at < ARRAY_SIZE(refs); at++) {
		pid_t child = child_fork();

		if (!child)
			_exit(-slub_free_ref(heap, refs[at]));
		child_join(child);
		assert_room_is(heap, (at + 2) * MIB);
	}
}

static void fill_the_whole_quota(void *heap)
{
	assert_room_is(heap, QUOTA);
}

static void test_a_forked_child_has_a_quota_of_its_own(void)
{
	slub_heap *heap = client_new(start_with_quota());

	got(slub_alloc(heap, 3 * MIB, 0));
	assert_room_is(heap, MIB);
	child_run(fill_the_whole_quota, heap);
	assert_room_is(heap, MIB);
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

/* The ways in which a stage of a pipeline gets its input, which it frees, and keeps its output. */
enum feed {
	FEED_NOTHING,
	FEED_CHANNEL,
	FEED_GIFT,
	FEED_TAKE,
	FEEDS
};
enum leak {
	LEAK_OWNED,
	LEAK_PERSISTENT,
	LEAK_GIVEN_TO_HEAP,
	LEAKS
};

struct pipeline {
	slub_heap *source;
	slub_heap *leaker;
	slub_channel *outlet;
	slub_channel *inlet;
};

/* The source's own free keeps the CPU list full, so the leaker never needs a slab. */
static void pipeline_feed(const struct pipeline *pipeline, enum feed feed, size_t size)
{
	void *spare = got(slub_alloc(pipeline->source, size, 0));
	void *input = feed == FEED_NOTHING ? NULL : got(slub_alloc(pipeline->source, size, 0));
	void *arrived = slub_at(pipeline->leaker, slub_offset_of(pipeline->source, input));

	if (feed == FEED_CHANNEL) {
		assert_ok(slub_send(pipeline->outlet, input, size, 0));
		got(slub_receive(pipeline->inlet, NULL, 0));
	} else if (feed == FEED_GIFT) {
		got(slub_give(pipeline->source, input, slub_self(pipeline->leaker)));
	} else if (feed == FEED_TAKE) {
		got(slub_take(pipeline->leaker, got(slub_ref_of(pipeline->source, input))));
	}
	assert_ok(slub_free(pipeline->leaker, arrived));
	assert_ok(slub_free(pipeline->source, spare));
}

/* Its persistent objects do not count for the test's other clients. */
static slub_heap *client_of_another_program(const struct slubd *slubd)
{
	char command[16];

	must(prctl(PR_GET_NAME, command));
	must(prctl(PR_SET_NAME, "leaker"));

	slub_heap *heap = client_new(slubd);

	must(prctl(PR_SET_NAME, command));
	return heap;
}

static void leak_until_refused(const struct pipeline *pipeline, enum feed feed, enum leak leak,
			       size_t size, uint64_t quota)
{
	uint64_t leaked = 0;
	void *last = NULL;

	for (; leaked <= 2 * quota; leaked += size) {
		pipeline_feed(pipeline, feed, size);

		void **object = slub_alloc(pipeline->leaker, size,
					   leak == LEAK_PERSISTENT ? SLUB_PERSIST : 0);

		if (!object)
			break;
		if (leak == LEAK_GIVEN_TO_HEAP)
			got(slub_give(pipeline->leaker, object, SLUB_HEAP));
		*object = last;
		last = object;
	}
	if (leaked != quota || errno != EDQUOT)
		fail_msg("feed %d, leak %d: %lu bytes in objects of %zu", feed, leak, leaked, size);
	chain_free(pipeline->leaker, last);
}

static void test_a_leaker_in_a_pipeline_stops_at_its_quota(void)
{
	const size_t sizes[] = { 64, KIB, 16 * KIB, 128 * KIB, MIB };
	struct slubd *slubd = expect_all_free(slubd_start(ARGS("--size", "64M", "--quota", "2M")));
	struct pipeline pipeline = { .source = client_new(slubd),
				     .leaker = client_of_another_program(slubd) };

	pipeline.outlet = got(slub_channel_open(pipeline.source, "input", 4));
	pipeline.inlet = got(slub_channel_open(pipeline.leaker, "input", 4));
	cpu_pin(0);
	for (size_t at = 0; at < ARRAY_SIZE(sizes); at++)
		for (enum feed feed = 0; feed < FEEDS; feed++)
			for (enum leak leak = 0; leak < LEAKS; leak++)
				leak_until_refused(&pipeline, feed, leak, sizes[at], 2 * MIB);
}

struct relay {
	slub_heap *heap;
	slub_channel *channel;
	slub_cache *cache;
	unsigned cpu;
	unsigned objects;
	unsigned flags;
};

static void *relay_produce(void *context)
{
	struct relay *relay = context;

	/* SLUB_NOWAIT does not get a forked child its identity. */
	got(slub_self(relay->heap));
	cpu_pin(relay->cpu);
	for (unsigned at = 0; at < relay->objects; at++) {
		void *object;

		wait_until((object = slub_cache_alloc(relay->cache, relay->flags)) ||
			   errno != EAGAIN);
		assert_ok(slub_send(relay->channel, got(object), 1, -1));
	}
	return NULL;
}

static void relay_produce_as_child(void *context)
{
	relay_produce(context);
}

static void relay_consume(const struct relay *relay, unsigned objects)
{
	while (objects--)
		assert_ok(slub_free(relay->heap, got(slub_receive(relay->channel, NULL,
								  PATIENCE / MILLISECOND))));
}

/* The bytes that one thread frees must reach the other, which runs on another CPU. The thread is in
 * a child, where it may assert. */
static void threads_relay_at_the_quota(void *context)
{
	slub_heap *heap = slubd_connect(context);
	struct relay relay = { heap,
			       got(slub_channel_open(heap, "relay", 16)),
			       got(slub_cache_create(heap, "relayed", KIB, 0, 0, NULL)),
			       1,
			       20000,
			       0 };
	struct fill fill = { .heap = heap, .size = KIB };
	pthread_t producer;

	for (uint64_t bytes = 0; bytes < QUOTA - 4 * KIB; bytes += KIB)
		got(slub_alloc(heap, KIB, 0));
	assert_int_equal(pthread_create(&producer, NULL, relay_produce, &relay), 0);
	cpu_pin(0);
	relay_consume(&relay, relay.objects);
	pthread_join(producer, NULL);
	fill_up(&fill);
	assert_int_equal(fill.objects, 4);
}

static void test_a_thread_may_allocate_what_another_has_freed(void)
{
	child_run(threads_relay_at_the_quota, start_with_quota());
}

static bool size_is_granted(slub_heap *heap, size_t size)
{
	void *object = slub_alloc(heap, size, 0);

	return object && !slub_free(heap, object);
}

static bool quota_is(slub_heap *heap, uint64_t quota)
{
	return quota ? size_is_granted(heap, quota) && !size_is_granted(heap, quota + 1)
		     : size_is_granted(heap, 8 * MIB);
}

static void test_a_reload_counts_what_a_client_has_already(void)
{
	struct slubd *slubd = expect_all_free(slubd_new());
	const char *file = text_format("%s/slubd.conf", slubd->directory);
	const uint64_t quotas[] = { 3 * MIB, 0, 2 * MIB, 4 * MIB, 1536 * KIB, 0, 3 * MIB };

	file_write(file, "size = 64M\n");
	slubd_launch(slubd, ARGS("--config", file));

	slub_heap *heap = client_new(slubd);
	slub_heap *probe = client_of_another_program(slubd);
	void *persistent = got(slub_alloc(heap, 512 * KIB, SLUB_PERSIST));

	got(slub_alloc(heap, 512 * KIB, 0));
	for (size_t at = 0; at < ARRAY_SIZE(quotas); at++) {
		struct fill fill = { .heap = heap, .size = 4 * KIB };

		if (quotas[at])
			file_write(file, "size = 64M\nquota = %lu\n", quotas[at]);
		else
			file_write(file, "size = 64M\n");
		must(kill(slubd->pid, SIGHUP));
		wait_until(quota_is(probe, quotas[at]));
		assert_check_passes(slubd);
		if (!quotas[at]) {
			/* The accounts must not keep what was freed while nothing counted. */
			assert_ok(slub_free(heap, got(slub_alloc(heap, 8 * MIB, SLUB_PERSIST))));
			assert_ok(slub_free(heap, persistent));
			persistent = got(slub_alloc(heap, 512 * KIB, SLUB_PERSIST));
			continue;
		}
		fill_up(&fill);
		assert_int_equal(fill.objects * fill.size, quotas[at] - MIB);
		chain_free(heap, fill.last);
	}
	assert_ok(slub_free(heap, persistent));
}

static void test_a_reload_stops_a_leaker_that_lives_on_its_input(void)
{
	struct slubd *slubd = expect_all_free(slubd_new());
	const char *file = text_format("%s/slubd.conf", slubd->directory);

	file_write(file, "size = 64M\n");
	slubd_launch(slubd, ARGS("--config", file));

	struct pipeline pipeline = { .source = client_new(slubd) };
	slub_heap *leakers[FEEDS];

	pipeline.outlet = got(slub_channel_open(pipeline.source, "input", 4));
	cpu_pin(0);
	for (enum feed feed = FEED_CHANNEL; feed < FEEDS; feed++) {
		leakers[feed] = client_new(slubd);
		assert_true(size_is_granted(leakers[feed], KIB));
	}
	file_write(file, "size = 64M\nquota = 1M\n");
	must(kill(slubd->pid, SIGHUP));
	wait_until(quota_is(pipeline.source, MIB));
	for (enum feed feed = FEED_CHANNEL; feed < FEEDS; feed++) {
		pipeline.leaker = leakers[feed];
		pipeline.inlet = got(slub_channel_open(pipeline.leaker, "input", 4));
		leak_until_refused(&pipeline, feed, LEAK_OWNED, KIB, MIB);
	}
}

/* At most the channel's capacity and one object for each process are ever out. */
static void test_a_pipeline_below_its_limit_is_never_refused(void)
{
	const struct {
		size_t size, limit, capacity;
		unsigned producers, objects;
	} cases[] = { { 192, 1000, 16, 1, 20000 },
		      { 192, 32, 16, 3, 1000 },
		      { 4096, 4, 2, 1, 500 },
		      { 4096, 6, 2, 3, 300 },
		      { 300000, 5, 2, 2, 200 } };
	slub_heap *heap = client_new(expect_all_free(slubd_start(ARGS("--size", "64M"))));

	for (size_t round = 0; round < 2 * ARRAY_SIZE(cases); round++) {
		size_t at = round / 2;
		const char *name = text_format("limited-%zu", round);
		struct relay relay = { heap,
				       got(slub_channel_open(heap, name, cases[at].capacity)),
				       got(slub_cache_create(heap, name, cases[at].size, 0,
							     SLUB_NO_MERGE, NULL)),
				       0,
				       cases[at].objects,
				       round % 2 ? SLUB_NOWAIT : 0 };
		pid_t producers[3];

		assert_ok(slub_cache_set_limit(relay.cache, cases[at].limit));
		for (unsigned nth = 0; nth < cases[at].producers; nth++) {
			relay.cpu = nth + 1;
			producers[nth] = child_start(relay_produce_as_child, &relay);
		}
		cpu_pin(0);
		relay_consume(&relay, cases[at].producers * relay.objects);
		for (unsigned nth = 0; nth < cases[at].producers; nth++)
			child_join(producers[nth]);
	}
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
		TEST(test_an_account_that_is_too_low_is_mended),
		TEST(test_only_the_offender_is_refused),
		TEST(test_freeing_makes_room_at_once),
		TEST(test_threads_stop_within_the_margin),
		TEST(test_objects_count_for_whoever_has_them_now),
		TEST(test_a_free_makes_room_without_the_daemon),
		TEST(test_a_client_inherits_nothing_with_its_slot),
		TEST(test_a_client_with_a_quota_uses_the_cpu_lists),
		TEST(test_persistent_objects_count_for_their_program),
		TEST(test_a_persistent_object_stops_counting_whoever_frees_it),
		TEST(test_a_forked_child_has_a_quota_of_its_own),
		TEST(test_an_account_overrides_the_usual_quota_and_reloads),
		TEST(test_a_leaker_in_a_pipeline_stops_at_its_quota),
		TEST(test_a_thread_may_allocate_what_another_has_freed),
		TEST(test_a_reload_counts_what_a_client_has_already),
		TEST(test_a_reload_stops_a_leaker_that_lives_on_its_input),
		TEST(test_a_pipeline_below_its_limit_is_never_refused),
		TEST(test_a_cache_stops_within_a_page_of_its_limit),
		TEST(test_a_limited_cache_gets_back_what_other_cpus_hold),
		TEST(test_a_limit_lasts_as_long_as_its_cache),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
