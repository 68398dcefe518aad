/* The ways in which a client ends, and those that only look like it. */
#include "tests/integration/life/churn.h"

#include <poll.h>
#include <pthread.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>

enum {
	REUSED_DESCRIPTORS = 16,
};

/* A child that owns objects, and acts when it is told to. */
struct subject {
	struct slubd *slubd;
	slub_heap *watcher;
	pid_t pid;
	slub_owner owner;
	slub_ref offered;
	slub_ref persistent;
	bool ready, go, acted;
	pid_t offspring;
};

#define SUBJECT_BYTES (64 + 1024 + MIB + 4096)

static struct subject *subject;
static void *subject_object;

static void subject_start(void (*act)(slub_heap *heap))
{
	struct slubd *slubd =
		expect_all_free(slubd_start(ARGS("--size", "32M", "--quarantine", "0.1")));

	subject = shared_new(sizeof(*subject));
	subject->slubd = slubd;

	pid_t pid = child_fork();

	if (!pid) {
		slub_heap *heap = slubd_connect(slubd);

		subject_object = stamped_new(heap, 64, 0, 1);
		got(slub_cache_alloc(got(slub_cache_create(heap, "named", 1024, 0, 0, NULL)), 0));
		subject->offered = got(slub_ref_of(heap, got(slub_alloc(heap, MIB, 0))));
		subject->persistent =
			got(slub_ref_of(heap, stamped_new(heap, 4096, SLUB_PERSIST, 2)));
		subject->owner = slub_self(heap);
		store_release(&subject->ready, true);
		wait_until(load_acquire(&subject->go));
		act(heap);
		store_release(&subject->acted, true);
		child_idle();
	}
	subject->pid = pid;
	subject->watcher = client_new(slubd);
	wait_until(load_acquire(&subject->ready));
	assert_int_equal(slubd_active_bytes(slubd), SUBJECT_BYTES);
	store_release(&subject->go, true);
}

static void assert_subject_alive(void)
{
	wait_until(load_acquire(&subject->acted) || child_has_ended(subject->pid));
	assert_true(subject->acted);
	slubctl_json(subject->slubd, ARGS("shrink"));
	assert_int_equal(slubd_active_bytes(subject->slubd), SUBJECT_BYTES);
	got(slub_peek(subject->watcher, subject->offered));
}

/* Peeking does not prompt the daemon: it has to notice by itself. */
static void assert_subject_reclaimed(void)
{
	wait_until(!slub_peek(subject->watcher, subject->offered));
	assert_int_equal(slubd_active_bytes(subject->slubd), 4096);
	assert_null(slubd_client(subject->slubd, subject->owner));
	assert_true(stamp_holds(got(slub_take(subject->watcher, subject->persistent)), 4096, 2));
}

static void assert_alive_until_killed(void (*act)(slub_heap *heap))
{
	subject_start(act);
	assert_subject_alive();
	child_kill(subject->pid);
	assert_subject_reclaimed();
}

static void act_on_own_object(slub_heap *heap)
{
	assert_true(stamp_holds(subject_object, 64, 1));
	assert_ok(slub_free(heap, subject_object));
	subject_object = stamped_new(heap, 64, 0, 1);
}

static void test_kill(void)
{
	assert_alive_until_killed(act_on_own_object);
}

static void act_exit(slub_heap *heap)
{
	(void)heap;
	_exit(0);
}

static void test_exit(void)
{
	subject_start(act_exit);
	child_join(subject->pid);
	assert_subject_reclaimed();
}

static void act_exec(slub_heap *heap)
{
	(void)heap;
	must(execlp("sleep", "sleep", "infinity", NULL));
}

static void test_exec(void)
{
	subject_start(act_exec);
	assert_subject_reclaimed();
	assert_false(child_has_ended(subject->pid));
}

static void act_fork(slub_heap *heap)
{
	pid_t offspring = must(fork());

	(void)heap;
	if (!offspring) {
		alarm(2 * PATIENCE / SECOND); /* in case the test dies before it kills this one */
		child_idle();
	}
	subject->offspring = offspring;
}

static void offspring_undo(void *unused)
{
	(void)unused;
	kill(subject->offspring, SIGKILL);
	child_wait(subject->offspring);
}

/* The child holds the socket open, so the daemon sees no end of file. */
static void test_kill_while_a_forked_child_lives(void)
{
	must(prctl(PR_SET_CHILD_SUBREAPER, 1));
	subject_start(act_fork);
	assert_subject_alive();
	child_kill(subject->pid);
	defer(offspring_undo, NULL);
	assert_subject_reclaimed();
	assert_false(child_has_ended(subject->offspring));
}

static void *outlive_main_thread(void *heap)
{
	const char *status_path = text_format("/proc/%d/status", getpid());

	for (bool gone = false; !gone; sched_yield()) {
		AUTO_FREE char *status = file_read(status_path);

		gone = strstr(status, "\nState:\tZ");
	}
	act_on_own_object(heap);
	store_release(&subject->acted, true);
	child_idle();
}

static void act_end_main_thread(slub_heap *heap)
{
	pthread_t thread;

	assert_int_equal(pthread_create(&thread, NULL, outlive_main_thread, heap), 0);
	syscall(SYS_exit, 0);
}

static void test_end_of_the_main_thread_is_no_death(void)
{
	assert_alive_until_killed(act_end_main_thread);
}

static void act_close_all(slub_heap *heap)
{
	closefrom(STDERR_FILENO + 1);
	act_on_own_object(heap);
}

static void test_closing_all_descriptors_is_no_death(void)
{
	assert_alive_until_killed(act_close_all);
}

static void use_the_daemon(slub_heap *heap)
{
	void *object;

	assert_ok(slub_free(heap, got(slub_alloc(heap, 2 * MIB, 0))));
	wait_until((object = slub_alloc(heap, 3000, SLUB_NOWAIT)));
	assert_ok(slub_free(heap, object));
	assert_fails(slub_lookup(heap, "absent"), ENOENT, "name");
}

static void act_close_all_and_go_on(slub_heap *heap)
{
	act_close_all(heap);
	use_the_daemon(heap);
}

static void test_client_reconnects_after_closing_all_descriptors(void)
{
	assert_alive_until_killed(act_close_all_and_go_on);
}

static void descriptors_replace(struct pollfd *sockets)
{
	closefrom(STDERR_FILENO + 1);
	for (int i = 0; i < REUSED_DESCRIPTORS; i += 2) {
		int pair[2];

		must(socketpair(AF_UNIX, SOCK_STREAM, 0, pair));
		sockets[i] = (struct pollfd){ .fd = pair[0], .events = POLLIN };
		sockets[i + 1] = (struct pollfd){ .fd = pair[1], .events = POLLIN };
	}
}

/* One that was written to, shut down or closed would show an event. */
static void assert_untouched(struct pollfd *sockets)
{
	assert_int_equal(poll(sockets, REUSED_DESCRIPTORS, 0), 0);
}

static void act_reuse_descriptors(slub_heap *heap)
{
	struct pollfd sockets[REUSED_DESCRIPTORS];
	slub_heap *second = slubd_connect(subject->slubd);

	descriptors_replace(sockets);
	slub_disconnect(second);
	assert_untouched(sockets);

	pid_t child = child_fork();

	use_the_daemon(heap);
	assert_untouched(sockets);
	if (!child)
		_exit(0);
	child_join(child);
}

static void test_library_leaves_reused_descriptor_numbers_alone(void)
{
	assert_alive_until_killed(act_reuse_descriptors);
}

static void test_clients_killed_at_work_leave_nothing_behind(void)
{
	struct slubd *slubd = expect_all_free(slubd_start(ARGS("--size", "128M")));
	uint64_t random = random_seed(1);
	struct churn *survivor = churn_start(slubd, random_next(&random), 19);

	for (int round = 0; round < 50; round++) {
		struct churn *victim = churn_start(slubd, random_next(&random), 19);

		churn_await(victim, random_below(&random, 3000));
		child_kill(victim->pid);
	}
	churn_await(survivor, 1000);
	churn_finish(survivor);
}

static void test_memory_of_the_dead_is_tried_before_enomem(void)
{
	struct slubd *slubd =
		expect_all_free(slubd_start(ARGS("--size", "8M", "--quarantine", "0.1")));
	slub_heap *heap = client_new(slubd);
	size_t count;

	for (int round = 0; round < 10; round++) {
		slub_heap *hog = slubd_connect(slubd);

		chain_fill(hog, NULL, 4096, &count);
		slub_disconnect(hog);
		assert_ok(slub_free(heap, got(slub_alloc(heap, 8 * MIB, 0))));
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_kill),
		TEST(test_exit),
		TEST(test_exec),
		TEST(test_kill_while_a_forked_child_lives),
		TEST(test_end_of_the_main_thread_is_no_death),
		TEST(test_closing_all_descriptors_is_no_death),
		TEST(test_client_reconnects_after_closing_all_descriptors),
		TEST(test_library_leaves_reused_descriptor_numbers_alone),
		TEST(test_clients_killed_at_work_leave_nothing_behind),
		TEST(test_memory_of_the_dead_is_tried_before_enomem),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
