/* How long calls wait for a daemon that is stopped or gone. */
#include "tests/life/churn.h"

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

enum stage {
	CONNECTED = 1,
	DAEMON_STOPPED,
	CALLING,
};

static void test_call_without_a_timeout_waits_through_a_restart(void)
{
	struct slubd *slubd = start();
	enum stage *stage = shared_new(sizeof(*stage));
	pid_t child = child_fork();

	if (!child) {
		slub_heap *heap = slubd_connect(slubd);

		assert_ok(slub_set_timeout(heap, -1));
		store_release(stage, CONNECTED);
		wait_until(load_acquire(stage) == DAEMON_STOPPED);
		store_release(stage, CALLING);
		stamped_new(heap, MIB, 0, 1);
		_exit(0);
	}
	wait_until(load_acquire(stage) == CONNECTED);
	daemon_suspend(slubd);
	store_release(stage, DAEMON_STOPPED);
	wait_until(load_acquire(stage) == CALLING);
	sleep_await(child);
	slubd_restart(slubd);
	child_join(child);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_calls_give_up_on_a_stopped_daemon),
		TEST(test_calls_give_up_on_a_dead_daemon),
		TEST(test_publish_that_timed_out_did_both_or_neither),
		TEST(test_call_without_a_timeout_waits_through_a_restart),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
