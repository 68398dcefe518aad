/* How long calls wait for a daemon that is stopped or gone. */
#include "tests/integration/life/churn.h"

enum {
	SHORT_MS = 30,
	PATIENT_MS = PATIENCE / MILLISECOND,
};

static struct slubd *start(void)
{
	return expect_all_free(slubd_start_backed(ARGS("--size", "32M")));
}

static void daemon_suspend(struct slubd *slubd)
{
	child_stop(slubd->pid);
}

static void daemon_resume(struct slubd *slubd)
{
	child_continue(slubd->pid);
}

static void assert_calls_give(slub_heap *heap, slub_cache *cache, int error)
{
	assert_fails(slub_alloc(heap, MIB, 0), error, "slubd");
	assert_fails(slub_cache_alloc(cache, 0), error, "slubd");
	assert_fails(slub_cache_create(heap, "late", 8, 0, 0, NULL), error, "slubd");
	assert_refused(slub_cache_shrink(cache), error, "slubd");
	assert_fails(slub_report(heap, "meminfo"), error, "slubd");
	assert_fails(slub_lookup(heap, "first"), error, "slubd");
}

static void assert_timeouts(void (*leave)(struct slubd *slubd),
			    void (*come_back)(struct slubd *slubd))
{
	struct slubd *slubd = start();
	slub_heap *heap = client_new(slubd);
	slub_cache *cache = got(slub_cache_create(heap, "cold", 100, 0, 0, NULL));
	void *first = got(slub_alloc(heap, 64, 0));
	void *second = got(slub_alloc(heap, 64, 0));

	assert_ok(slub_publish(heap, "first", first));
	assert_ok(slub_publish(heap, "second", second));
	leave(slubd);
	assert_fails(slub_alloc(heap, 2 * MIB, SLUB_NOWAIT), EAGAIN, "wait");
	assert_ok(slub_set_timeout(heap, 0));
	assert_calls_give(heap, cache, EAGAIN);
	assert_ok(slub_set_timeout(heap, SHORT_MS));

	int64_t start = clock_now();

	assert_calls_give(heap, cache, ETIMEDOUT);
	/* Six calls: each waits its own timeout out, and none the default of 5 s. */
	assert_in_range(clock_now() - start, 6 * SHORT_MS * MILLISECOND, 5 * SECOND);
	assert_ok(slub_free(heap, got(slub_alloc(heap, 64, 0))));

	/* The late answer to a call that gave up is not taken for the next one's. */
	come_back(slubd);
	assert_ok(slub_set_timeout(heap, PATIENT_MS));
	assert_ptr_equal(slub_take(heap, got(slub_lookup(heap, "second"))), second);
	assert_ptr_equal(slub_take(heap, got(slub_lookup(heap, "first"))), first);
	got(slub_cache_alloc(cache, 0));
}

static void test_calls_give_up_on_a_stopped_daemon(void)
{
	assert_timeouts(daemon_suspend, daemon_resume);
}

static void test_calls_give_up_on_a_dead_daemon(void)
{
	assert_timeouts(slubd_kill, slubd_restart);
}

static void test_publish_that_timed_out_did_both_or_neither(void)
{
	struct slubd *slubd = start();
	slub_heap *heap = client_new(slubd);
	void *object = got(slub_alloc(heap, 64, 0));

	assert_ok(slub_set_timeout(heap, SHORT_MS));
	daemon_suspend(slubd);
	assert_refused(slub_publish(heap, "late", object), ETIMEDOUT, "slubd");
	daemon_resume(slubd);
	assert_ok(slub_set_timeout(heap, PATIENT_MS));
	assert_check_passes(slubd);
	assert_int_equal(slubd_meminfo(slubd, "persistent_objects"),
			 slub_lookup(heap, "late") != 0);
	assert_ok(slub_free(heap, object));
}

static void test_publish_that_timed_out_is_not_revived_by_the_next(void)
{
	struct slubd *slubd = start();
	slub_heap *heap = client_new(slubd);
	void *object = got(slub_alloc(heap, 64, 0));
	pid_t publisher = getpid();
	bool *publishing = shared_new(sizeof(*publishing));
	pid_t waker = child_fork();

	if (!waker) {
		wait_until(load_acquire(publishing));
		sleep_await(publisher);
		daemon_resume(slubd);
		_exit(0);
	}
	assert_ok(slub_set_timeout(heap, SHORT_MS));
	daemon_suspend(slubd);
	assert_refused(slub_publish(heap, "withdrawn", object), ETIMEDOUT, "slubd");
	assert_ok(slub_set_timeout(heap, PATIENT_MS));
	store_release(publishing, true);
	assert_ok(slub_publish(heap, "wanted", object));
	child_join(waker);
	assert_fails(slub_lookup(heap, "withdrawn"), ENOENT, "name");
	assert_ok(slub_free_ref(heap, slub_lookup(heap, "wanted")));
}

enum stage {
	CONNECTED = 1,
	DAEMON_STOPPED,
	CALLING,
};

/* Returns a child that waits in an allocation for the daemon, which is stopped. */
static pid_t caller_start(struct slubd *slubd, int timeout_ms)
{
	enum stage *stage = shared_new(sizeof(*stage));
	pid_t child = child_fork();

	if (!child) {
		slub_heap *heap = slubd_connect(slubd);

		assert_ok(slub_set_timeout(heap, timeout_ms));
		store_release(stage, CONNECTED);
		wait_until(load_acquire(stage) == DAEMON_STOPPED);
		store_release(stage, CALLING);
		stamped_new(heap, 64, 0, 1);
		_exit(0);
	}
	wait_until(load_acquire(stage) == CONNECTED);
	daemon_suspend(slubd);
	store_release(stage, DAEMON_STOPPED);
	wait_until(load_acquire(stage) == CALLING);
	sleep_await(child);
	return child;
}

static void test_call_without_a_timeout_waits_through_a_restart(void)
{
	struct slubd *slubd = start();
	pid_t caller = caller_start(slubd, -1);

	slubd_restart(slubd);
	child_join(caller);
}

/* Its slab is granted and released again while it is stopped, so it has to ask once more. */
static void test_time_that_the_caller_is_stopped_does_not_count(void)
{
	struct slubd *slubd = start();
	pid_t caller = caller_start(slubd, 1000);

	child_stop(caller);

	int64_t past_its_timeout = clock_now() + SECOND;

	daemon_resume(slubd);
	wait_until(clock_now() > past_its_timeout);
	assert_heap_all_free(slubd);
	child_continue(caller);
	child_join(caller);
}

static void test_a_waiting_allocation_takes_what_is_freed_meanwhile(void)
{
	void (*const leaves[])(struct slubd *) = { daemon_suspend, slubd_kill };

	for (size_t at = 0; at < ARRAY_SIZE(leaves); at++) {
		struct slubd *slubd = start();
		slub_heap *heap = client_new(slubd);
		slub_ref buffer = got(slub_ref_of(heap, got(slub_alloc(heap, MIB, SLUB_PERSIST))));
		void *address = got(slub_peek(heap, buffer));
		pid_t caller = getpid();
		bool *calling = shared_new(sizeof(*calling));
		pid_t freer = child_fork();

		if (!freer) {
			wait_until(load_acquire(calling));
			sleep_await(caller);
			_exit(slub_free_ref(heap, buffer));
		}
		assert_ok(slub_set_timeout(heap, -1));
		leaves[at](slubd);
		store_release(calling, true);
		assert_ptr_equal(slub_alloc(heap, MIB, 0), address);
		child_join(freer);
		slubd_restart(slubd);
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_calls_give_up_on_a_stopped_daemon),
		TEST(test_calls_give_up_on_a_dead_daemon),
		TEST(test_publish_that_timed_out_did_both_or_neither),
		TEST(test_publish_that_timed_out_is_not_revived_by_the_next),
		TEST(test_call_without_a_timeout_waits_through_a_restart),
		TEST(test_a_waiting_allocation_takes_what_is_freed_meanwhile),
		TEST(test_time_that_the_caller_is_stopped_does_not_count),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
