/* Bulk calls while signals, preemption and migration abort their sequences. */
#include "tests/support/client.h"

#include <pthread.h>
#include <sys/time.h>

#define CONSTRUCTED UINT64_C(0xc0175712c7ed)

enum {
	SIZE = 64,
	THREADS = 4,
	MAX_BULK = 300, /* above the most that one sequence frees */
	TIMER_US = 100,
	INTERRUPTIONS = 600,
};

struct object {
	uint64_t constructed;
	uint64_t is_owned;
};

static slub_heap *heap;
static slub_cache *cache;
static bool has_constructor;
static unsigned interruptions; /* of bulk calls */
static _Thread_local volatile bool is_in_call;
static _Thread_local struct object *kept; /* by the handler */

#define WATCHED(call) (is_in_call = true, assert_ok(call), is_in_call = false)

static void construct(void *object)
{
	*(struct object *)object = (struct object){ .constructed = CONSTRUCTED };
}

/* Fresh pages are zero, and no owner leaves its mark behind. */
static void object_own(struct object *object)
{
	assert_true(!has_constructor || object->constructed == CONSTRUCTED);
	assert_false(exchange(&object->is_owned, 1));
}

static void object_disown(struct object *object)
{
	assert_true(exchange(&object->is_owned, 0));
}

static void timer_start(void (*handler)(int signal))
{
	struct timeval period = { .tv_usec = getenv("TEST_EMULATED") ? 20 * TIMER_US : TIMER_US };

	must(sigaction(SIGALRM,
		       &(struct sigaction){ .sa_handler = handler, .sa_flags = SA_RESTART }, NULL));
	must(setitimer(ITIMER_REAL, &(struct itimerval){ period, period }, NULL));
}

static void timer_block(int how)
{
	sigset_t alarm;

	sigemptyset(&alarm);
	sigaddset(&alarm, SIGALRM);
	assert_int_equal(pthread_sigmask(how, &alarm, NULL), 0);
}

static void kept_replace(struct object *object)
{
	if (object)
		object_own(object);
	if (kept)
		object_disown(kept);
	assert_ok(slub_cache_free(cache, kept));
	kept = object;
}

/* Changes the list under the interrupted call, and now and then moves it to another CPU. */
static void handler_meddle(int signal)
{
	int saved = errno;
	unsigned turn = __atomic_add_fetch(&interruptions, is_in_call, __ATOMIC_RELAXED);

	(void)signal;
	kept_replace(slub_cache_alloc(cache, SLUB_NOWAIT));
	if (turn % 64 == 0)
		cpu_pin(turn / 64);
	errno = saved;
}

static void *churn(void *random)
{
	void *objects[MAX_BULK];

	timer_block(SIG_UNBLOCK);
	while (load_relaxed(&interruptions) < INTERRUPTIONS) {
		size_t count = 1 + random_below(random, MAX_BULK);

		WATCHED(slub_cache_alloc_bulk(cache, 0, count, objects));
		for (size_t at = 0; at < count; at++)
			object_own(objects[at]);
		for (size_t at = 0; at < count; at++)
			object_disown(objects[at]);
		WATCHED(slub_cache_free_bulk(cache, count, objects));
	}
	timer_block(SIG_BLOCK);
	kept_replace(NULL);
	return NULL;
}

static void crew_run(void *slubd)
{
	pthread_t threads[THREADS];
	uint64_t randoms[THREADS];
	uint64_t seed = random_seed(1);

	got(slub_self(heap));
	timer_block(SIG_BLOCK);
	timer_start(handler_meddle);
	for (size_t at = 0; at < THREADS; at++) {
		randoms[at] = random_next(&seed);
		assert_int_equal(pthread_create(&threads[at], NULL, churn, &randoms[at]), 0);
	}
	for (size_t at = 0; at < THREADS; at++)
		assert_int_equal(pthread_join(threads[at], NULL), 0);
	/* An object that a batch had moved but not counted would still be this process's. */
	assert_int_equal(slubd_active_bytes(slubd), 0);
}

static struct slubd *start(const char *quota, void (*constructor)(void *object))
{
	struct slubd *slubd = expect_all_free(slubd_start(ARGS("--size", "32M", "--quota", quota)));

	heap = client_new(slubd);
	cache = got(slub_cache_create(heap, "bulk", SIZE, 0, 0, constructor));
	has_constructor = constructor;
	return slubd;
}

static void test_no_object_is_lost_or_doubled(void)
{
	child_run(crew_run, start("none", NULL));
}

static void test_nor_with_a_constructor_and_a_quota(void)
{
	child_run(crew_run, start("1M", construct));
}

/* A refusal makes the process count its objects again, at most once a millisecond. */
static void handler_recount(int signal)
{
	int saved = errno;

	(void)signal;
	assert_fails(slub_alloc(heap, MIB, SLUB_NOWAIT), EDQUOT, "quota");
	__atomic_add_fetch(&interruptions, is_in_call, __ATOMIC_RELAXED);
	errno = saved;
}

static void recounts_endure(void *unused)
{
	void *objects[128];
	size_t owned = 0;

	(void)unused;
	cpu_pin(0);
	for (; owned < MIB / SIZE / 2; owned++)
		got(slub_cache_alloc(cache, 0));
	timer_start(handler_recount);
	while (load_relaxed(&interruptions) < INTERRUPTIONS) {
		WATCHED(slub_cache_alloc_bulk(cache, 0, ARRAY_SIZE(objects), objects));
		WATCHED(slub_cache_free_bulk(cache, ARRAY_SIZE(objects), objects));
	}
	timer_block(SIG_BLOCK);
	while (slub_cache_alloc(cache, 0))
		owned++;
	/* A recount may forgive the single allocation that follows an aborted batch. */
	assert_in_range(owned, MIB / SIZE, MIB / SIZE + 1);
}

static void test_a_recount_during_a_batch_does_not_raise_the_quota(void)
{
	start("1M", NULL);
	child_run(recounts_endure, NULL);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_no_object_is_lost_or_doubled),
		TEST(test_nor_with_a_constructor_and_a_quota),
		TEST(test_a_recount_during_a_batch_does_not_raise_the_quota),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
