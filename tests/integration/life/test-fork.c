/* A forked child uses its parent's handle, under an identity of its own. */
#include "tests/integration/life/churn.h"

#include <pthread.h>
#include <sys/prctl.h>
#include <sys/wait.h>

static struct slubd *slubd;
static slub_heap *heap;

static void start(void)
{
	slubd = expect_all_free(slubd_start_backed(ARGS("--size", "64M")));
	heap = client_new(slubd);
}

/* _Fork() runs no handlers of pthread_atfork(). */
static pid_t fork_without_handlers(void)
{
	pid_t child = must(_Fork());

	if (!child) {
		runner_enter_child();
		must(prctl(PR_SET_PDEATHSIG, SIGKILL));
	}
	return child;
}

static void assert_child_is_a_stranger(pid_t (*fork_somehow)(void))
{
	start();

	slub_owner parent = slub_self(heap);
	slub_cache *cache = got(slub_cache_create(heap, "inherited", 128, 0, 0, NULL));
	void *cached = got(slub_cache_alloc(cache, 0));
	void *object = stamped_new(heap, 64, 0, 1);
	slub_ref offered = got(slub_ref_of(heap, stamped_new(heap, 64, 0, 2)));
	slub_ref *present = shared_new(sizeof(*present));

	cpu_pin(0);
	cpu_list_await(slubd, heap, "kmalloc-64", 64);

	/* Each call in turn is the child's first. */
	for (int first = 0; first < 6; first++) {
		pid_t child = fork_somehow();

		if (child) {
			child_join(child);
			assert_int_equal(slubd_active_bytes(slubd), 128 + 64 + 64);
			continue;
		}
		if (first == 0)
			assert_refused(slub_free(heap, object), EPERM, "another process");
		if (first <= 1)
			assert_refused(slub_cache_free(cache, cached), EPERM, "another process");
		if (first <= 2)
			assert_fails(slub_ref_of(heap, object), EPERM, "another process");
		if (first <= 3)
			got(slub_alloc(heap, 64, 0));
		if (first <= 4)
			got(slub_cache_alloc(cache, 0));
		if (first == 5) {
			assert_true(stamp_holds(got(slub_take(heap, offered)), 64, 2));
			*present = got(slub_give(heap, stamped_new(heap, 64, 0, 3), parent));
		}
		assert_int_not_equal(got(slub_self(heap)), parent);
		_exit(0);
	}
	assert_int_equal(slub_self(heap), parent);
	assert_true(stamp_holds(got(slub_peek(heap, *present)), 64, 3));
	assert_true(stamp_holds(object, 64, 1));
	assert_ok(slub_free(heap, object));
	assert_ok(slub_cache_free(cache, cached));
}

static void test_child_of_fork_owns_nothing_of_its_parent(void)
{
	assert_child_is_a_stranger(child_fork);
}

static void test_child_of_fork_without_handlers_owns_nothing_of_its_parent(void)
{
	assert_child_is_a_stranger(fork_without_handlers);
}

static void disconnect(void *unused)
{
	(void)unused;
	slub_disconnect(heap);
}

static void test_child_that_disconnects_leaves_its_parent_connected(void)
{
	start();
	got(slub_alloc(heap, 64, 0));
	child_run(disconnect, NULL);
	assert_int_equal(slubd_active_bytes(slubd), 64);
	got(slub_alloc(heap, MIB, 0));
}

static void descend(void *context)
{
	const unsigned *depth = context;
	void *object = stamped_new(heap, 64, 0, *depth);

	if (*depth < 4)
		child_run(descend, &(unsigned){ *depth + 1 });
	assert_int_equal(slubd_active_bytes(slubd), *depth * 64);
	assert_true(stamp_holds(object, 64, *depth));
}

static void test_each_generation_has_its_own_identity(void)
{
	start();
	descend(&(unsigned){ 1 });
}

static void work_without_the_daemon(void *persistent)
{
	assert_fails(slub_alloc(heap, 64, SLUB_NOWAIT), EAGAIN, "identity");
	assert_ok(slub_free(heap, persistent)); /* never waits, identity or not */
	assert_ok(slub_set_timeout(heap, 10));
	assert_fails(slub_alloc(heap, 64, 0), ETIMEDOUT, "slubd");
	assert_fails(slub_self(heap), ETIMEDOUT, "slubd");
}

static void allocate(void *unused)
{
	(void)unused;
	assert_ok(slub_free(heap, stamped_new(heap, 64, 0, 1)));
	stamped_new(heap, MIB, 0, 1);
}

static void test_child_needs_the_daemon_for_its_identity(void)
{
	start();

	void *persistent = got(slub_alloc(heap, 64, SLUB_PERSIST));

	slubd_kill(slubd);
	child_run(work_without_the_daemon, persistent);

	pid_t waiting = child_start(allocate, NULL);

	sleep_await(waiting);
	slubd_restart(slubd);
	child_join(waiting);
}

static void *wait_in_a_call(void *id)
{
	store_release((pid_t *)id, gettid());
	return got(slub_alloc(heap, 2 * MIB, 0));
}

static void fork_beside_a_waiting_thread(void *unused)
{
	pthread_t thread;
	pid_t id = 0;

	(void)unused;
	got(slub_self(heap));
	must(raise(SIGSTOP));
	assert_int_equal(pthread_create(&thread, NULL, wait_in_a_call, &id), 0);
	wait_until(load_acquire(&id));
	sleep_await(id);

	pid_t child = child_start(allocate, NULL);

	must(kill(slubd->pid, SIGCONT));
	child_join(child);
	assert_int_equal(pthread_join(thread, NULL), 0);
}

static void test_fork_while_a_thread_waits_for_the_daemon(void)
{
	start();

	pid_t parent = child_start(fork_beside_a_waiting_thread, NULL);

	must(waitid(P_PID, (id_t)parent, &(siginfo_t){ 0 }, WSTOPPED | WEXITED | WNOWAIT));
	child_stop(slubd->pid);
	child_continue(parent);
	child_join(parent);
}

static void *churn_thread(void *churn)
{
	churn_run(churn, heap);
	return NULL;
}

static void fork_beside_busy_threads(void *unused)
{
	struct churn *churns[2];
	pthread_t threads[2];

	(void)unused;
	for (unsigned i = 0; i < 2; i++) {
		churns[i] = churn_new(i, 10);
		assert_int_equal(pthread_create(&threads[i], NULL, churn_thread, churns[i]), 0);
		churn_await(churns[i], 10000);
	}
	for (int round = 0; round < 40; round++)
		child_run(allocate, NULL);
	for (unsigned i = 0; i < 2; i++) {
		store_relaxed(&churns[i]->stop, true);
		assert_int_equal(pthread_join(threads[i], NULL), 0);
	}
	assert_int_equal(slubd_active_bytes(slubd), 0);
}

static void test_fork_while_threads_allocate(void)
{
	start();
	child_run(fork_beside_busy_threads, NULL);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_child_of_fork_owns_nothing_of_its_parent),
		TEST(test_child_of_fork_without_handlers_owns_nothing_of_its_parent),
		TEST(test_child_that_disconnects_leaves_its_parent_connected),
		TEST(test_each_generation_has_its_own_identity),
		TEST(test_child_needs_the_daemon_for_its_identity),
		TEST(test_fork_while_a_thread_waits_for_the_daemon),
		TEST(test_fork_while_threads_allocate),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
