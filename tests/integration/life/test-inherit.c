/* With SLUB_INHERIT_HOLDS, a forked child holds what its parent held, or cannot see it. */
#include "client/handle/heap.h"
#include "tests/support/client.h"

#include <pthread.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>

enum {
	SIZE = 64,
	MANY = 3000, /* these need three levels of the table */
};

static struct slubd *slubd;
static slub_heap *heap;
static struct {
	slub_owner owner;
	pid_t pid;
	bool may_go_on, is_done;
} * board;

/* These run between the library's handlers and the fork itself, on either side. */
static void (*before_fork)(void), (*in_parent)(void), (*in_child)(void);

static void hook_run(void (**hook)(void))
{
	void (*once)(void) = *hook;

	*hook = NULL;
	if (once)
		once();
}

static void before_fork_run(void)
{
	hook_run(&before_fork);
}

static void in_parent_run(void)
{
	in_child = NULL;
	hook_run(&in_parent);
}

static void in_child_run(void)
{
	in_parent = NULL;
	hook_run(&in_child);
}

static void hooks_register(void)
{
	pthread_atfork(before_fork_run, in_parent_run, in_child_run);
}

__attribute__((section(".preinit_array"), used)) static void (*early)(void) = hooks_register;

static void start(void)
{
	slubd = expect_all_free(slubd_start(ARGS("--size", "64M", "--quarantine", "0")));
	board = shared_new(sizeof(*board));
}

static void master_connect(void)
{
	heap = got(slub_connect(slubd->socket, SLUB_INHERIT_HOLDS));
	assert_ok(slub_set_timeout(heap, (int)(PATIENCE / MILLISECOND)));
}

/* The test's own process never has such a handle, since the harness forks. */
static void as_master(void (*body)(void *))
{
	start();
	child_run(body, NULL);
}

struct pinned {
	slub_ref ref;
	const void *bytes;
};

/* Returns an object that only this process's hold keeps. */
static struct pinned pinned_new(uint64_t stamp)
{
	slub_ref ref = got(slub_ref_of(heap, stamped_new(heap, SIZE, 0, stamp)));
	struct pinned pinned = { ref, got(slub_hold(heap, ref)) };

	assert_ok(slub_free_ref(heap, ref));
	return pinned;
}

static bool is_in_use(const void *object)
{
	return slub_usable_size(heap, object) == SIZE;
}

static void board_await(const bool *flag)
{
	wait_until(load_acquire(flag));
}

static void pass_on_many(void *unused)
{
	static struct pinned pinned[MANY];

	(void)unused;
	master_connect();
	for (unsigned at = 0; at < MANY; at++)
		pinned[at] = pinned_new(at);

	slub_ref twice = got(slub_ref_of(heap, stamped_new(heap, SIZE, 0, 1)));
	slub_channel *channel = got(slub_channel_open(heap, "news", 1));

	got(slub_hold(heap, twice));
	got(slub_hold(heap, twice));
	assert_ok(slub_broadcast(heap, stamped_new(heap, SIZE, 0, 7), SIZE,
				 &(struct slub_delivery){ .channel = channel }, 1));

	void *share = got(slub_receive(channel, NULL, 0));
	pid_t child = child_fork();

	if (!child) {
		/* The holds pass down another generation, which then outlives this one's. */
		pid_t grandchild = child_fork();

		if (grandchild) {
			slub_disconnect(heap);
			store_release(&board->is_done, true);
			child_join(grandchild);
			_exit(0);
		}
		board_await(&board->may_go_on);
		for (unsigned at = 0; at < MANY; at++) {
			assert_true(is_in_use(pinned[at].bytes));
			assert_true(stamp_holds(pinned[at].bytes, SIZE, at));
			assert_ok(slub_release(heap, pinned[at].ref));
		}
		assert_true(is_in_use(share) && stamp_holds(share, SIZE, 7));
		assert_ok(slub_free(heap, share));
		assert_ok(slub_release(heap, twice));
		assert_ok(slub_release(heap, twice));
		assert_refused(slub_release(heap, twice), EINVAL, "no hold");
		_exit(0);
	}
	for (unsigned at = 0; at < MANY; at++)
		assert_ok(slub_release(heap, pinned[at].ref));
	assert_ok(slub_free(heap, share));
	board_await(&board->is_done);
	assert_check_passes(slubd);
	store_release(&board->may_go_on, true);
	child_join(child);
	assert_ok(slub_channel_destroy(channel));
}

static void test_descendants_have_holds_and_shares_of_their_own(void)
{
	as_master(pass_on_many);
}

/* The child raises the generations of these words, and a generation is half of a root's mark. */
static void pass_on_freed_objects(void *unused)
{
	(void)unused;
	master_connect();

	void *root = got(slub_alloc(heap, SIZE, SLUB_GROUP));
	void *member = got(slub_alloc_in(heap, root, SIZE, 0, 0));
	void *aligned = got(slub_alloc_aligned(heap, SIZE, SIZE, 0));
	slub_ref refs[] = { got(slub_ref_of(heap, root)), got(slub_ref_of(heap, aligned)) };

	for (size_t at = 0; at < ARRAY_SIZE(refs); at++) {
		got(slub_hold(heap, refs[at]));
		assert_ok(slub_free_ref(heap, refs[at]));
	}

	pid_t child = child_fork();

	if (!child)
		_exit(0);
	child_join(child);
	assert_true(is_in_use(member) && is_in_use(aligned));
	assert_fails(slub_alloc_in(heap, aligned, SIZE, 0, 0), EINVAL, "no group's root");
}

static void test_a_fork_neither_ends_a_held_group_nor_makes_one(void)
{
	as_master(pass_on_freed_objects);
}

static void stop_self(void)
{
	store_release(&board->pid, getpid());
	raise(SIGSTOP);
}

/* Forks a child that outlives this process, stops before it has the holds, and then reads. */
static void fork_a_slow_reader(void *unused)
{
	(void)unused;
	master_connect();
	board->owner = slub_self(heap);

	struct pinned pinned = pinned_new(1);

	in_child = stop_self;
	if (must(fork()))
		_exit(1);
	board_await(&board->may_go_on);
	assert_true(is_in_use(pinned.bytes) && stamp_holds(pinned.bytes, SIZE, 1));
	assert_ok(slub_release(heap, pinned.ref));
	assert_false(is_in_use(pinned.bytes));
	_exit(0);
}

/* Kills a master inside fork(), and returns its child, which is stopped there. */
static pid_t orphan_make(void)
{
	start();
	must(prctl(PR_SET_CHILD_SUBREAPER, 1));

	pid_t master = child_start(fork_a_slow_reader, NULL);

	wait_until(load_acquire(&board->pid));
	child_kill(master);
	must(prctl(PR_SET_CHILD_SUBREAPER, 0));
	must(waitid(P_PID, (id_t)board->pid, &(siginfo_t){ 0 }, WSTOPPED));
	assert_check_passes(slubd);
	return board->pid;
}

static void test_child_gets_the_holds_of_a_parent_that_is_killed_in_the_fork(void)
{
	pid_t orphan = orphan_make();
	int status;

	must(kill(orphan, SIGCONT));
	wait_until(!slubd_client(slubd, board->owner));
	store_release(&board->may_go_on, true);
	must(waitpid(orphan, &status, 0));
	assert_int_equal(status, 0);
}

static void test_nothing_leaks_if_both_are_killed_in_the_fork(void)
{
	pid_t orphan = orphan_make();

	must(kill(orphan, SIGKILL));
	must(waitpid(orphan, NULL, 0));
}

static void fork_for_ever(void *unused)
{
	(void)unused;
	must(setpgid(0, 0));
	master_connect();
	for (uint64_t stamp = 1;; stamp++) {
		struct pinned pinned = pinned_new(stamp);

		store_release(&board->may_go_on, true);

		pid_t child = must(fork());
		int status;

		if (!child)
			_exit(!is_in_use(pinned.bytes) || !stamp_holds(pinned.bytes, SIZE, stamp));
		assert_ok(slub_release(heap, pinned.ref));
		must(waitpid(child, &status, 0));
		assert_int_equal(status, 0);
	}
}

static void test_kills_at_random_points_of_forks(void)
{
	uint64_t random = random_seed(1);

	start();
	must(prctl(PR_SET_CHILD_SUBREAPER, 1));
	for (int round = 0; round < 40; round++) {
		store_release(&board->may_go_on, false);

		pid_t master = child_start(fork_for_ever, NULL);
		bool kills_both = round % 2;

		board_await(&board->may_go_on);
		usleep((useconds_t)random_below(&random, 2000));
		child_kill(master);
		if (kills_both)
			kill(-master, SIGKILL);
		for (int status; waitpid(-master, &status, 0) > 0;)
			assert_true(!status || (kills_both && status == SIGKILL));
	}
	must(prctl(PR_SET_CHILD_SUBREAPER, 0));
}

static void kill_self(void)
{
	raise(SIGKILL);
}

static void fork_a_child_that_dies(void *unused)
{
	(void)unused;
	master_connect();

	struct pinned pinned = pinned_new(1);
	int64_t began = clock_now();

	in_child = kill_self;
	assert_int_equal(child_wait(child_fork()), 128 + SIGKILL);
	assert_true(clock_now() - began < PATIENCE);
	assert_ok(slub_release(heap, pinned.ref));
	assert_false(is_in_use(pinned.bytes));
}

static void test_parent_goes_on_if_the_child_is_killed_in_the_fork(void)
{
	as_master(fork_a_child_that_dies);
}

static struct pinned early_hold, late_hold;

static void hold_late(void)
{
	late_hold = pinned_new(2);
}

static void release_both(void)
{
	assert_ok(slub_release(heap, early_hold.ref));
	assert_ok(slub_release(heap, late_hold.ref));
	assert_refused(slub_release(heap, late_hold.ref), EINVAL, "no hold");
	assert_true(is_in_use(early_hold.bytes) && is_in_use(late_hold.bytes));
	store_release(&board->may_go_on, true);
}

static void await_releases(void)
{
	board_await(&board->may_go_on);
}

static void change_holds_during_the_fork(void *unused)
{
	(void)unused;
	master_connect();
	early_hold = pinned_new(1);
	before_fork = hold_late;
	in_parent = release_both;
	in_child = await_releases;

	pid_t child = child_fork();

	if (!child) {
		board_await(&board->is_done);
		assert_true(is_in_use(early_hold.bytes) && is_in_use(late_hold.bytes));
		assert_ok(slub_release(heap, early_hold.ref));
		assert_ok(slub_release(heap, late_hold.ref));
		assert_false(is_in_use(early_hold.bytes) || is_in_use(late_hold.bytes));
		_exit(0);
	}
	store_release(&board->is_done, true);
	child_join(child);
}

static void test_child_gets_exactly_the_holds_at_the_instant_of_the_fork(void)
{
	as_master(change_holds_during_the_fork);
}

/* A search reads the word, then the tables. It may pass the child's before that has the hold. */
static void fork_during_a_search(void *unused)
{
	(void)unused;
	master_connect();

	uint64_t *word = &heap->view.words[ref_index(pinned_new(1).ref)];
	uint64_t before = load_ordered(word);
	pid_t child = child_fork();

	if (!child)
		child_idle();
	assert_int_not_equal(load_ordered(word), before);
	assert_int_equal(word_holder(load_ordered(word)), word_holder(before));
	child_kill(child);
}

static void test_a_search_that_began_before_the_fork_cannot_free(void)
{
	as_master(fork_during_a_search);
}

static void release_early(void)
{
	assert_ok(slub_release(heap, early_hold.ref));
}

static void disconnect(void)
{
	slub_disconnect(heap);
}

static void call_from_handlers(void *unused)
{
	(void)unused;
	master_connect();
	early_hold = pinned_new(1);
	late_hold = pinned_new(2);
	in_child = release_early;
	in_parent = disconnect;

	slub_owner master = slub_self(heap);
	pid_t child = child_fork();

	if (!child) {
		board_await(&board->may_go_on);
		assert_true(is_in_use(late_hold.bytes));
		assert_false(is_in_use(early_hold.bytes));
		_exit(0);
	}
	wait_until(!slubd_client(slubd, master));
	store_release(&board->may_go_on, true);
	child_join(child);
}

static void test_handlers_that_run_first_may_release_and_disconnect(void)
{
	as_master(call_from_handlers);
}

/* Freeing a root reads its record, which lies among the objects. */
static void *persistent;
static slub_ref persistent_ref;
static slub_map *map;

static void persistent_new(void)
{
	persistent = got(slub_alloc(heap, SIZE, SLUB_GROUP | SLUB_PERSIST));
	persistent_ref = got(slub_ref_of(heap, persistent));
	map = got(slub_map_open(heap, "m", 1, 0, 0));
}

static _Noreturn void assert_cut_off(const void *object, const char *cause)
{
	assert_refused(slub_free(heap, persistent), ENOTRECOVERABLE, cause);
	assert_fails(slub_peek(heap, persistent_ref), ENOTRECOVERABLE, cause);
	assert_fails(slub_self(heap), ENOTRECOVERABLE, cause);
	assert_fails(slub_alloc(heap, SIZE, SLUB_ZERO), ENOTRECOVERABLE, cause);
	assert_refused(slub_map_delete(map, "key", 3, 0), ENOTRECOVERABLE, cause);
	assert_refused(slub_map_destroy(map), ENOTRECOVERABLE, cause);
	store_release(&board->is_done, true);
	must(prctl(PR_SET_DUMPABLE, 0));
	signal(SIGSEGV, SIG_DFL);
	_exit(*(const volatile char *)object);
}

static void idle(void *unused)
{
	(void)unused;
}

static void fork_without_the_daemon(void *unused)
{
	(void)unused;
	master_connect();
	persistent_new();

	struct pinned pinned = pinned_new(1);

	must(kill(slubd->pid, SIGSTOP));
	assert_ok(slub_set_timeout(heap, 20));

	pid_t child = child_fork();

	if (!child)
		assert_cut_off(pinned.bytes, "slubd did not admit it");
	assert_int_equal(child_wait(child), 128 + SIGSEGV);
	assert_true(board->is_done);
	assert_ok(slub_free(heap, persistent));
	assert_true(stamp_holds(pinned.bytes, SIZE, 1));

	/* With nothing held, a fork does not need the daemon. */
	assert_ok(slub_release(heap, pinned.ref));
	assert_ok(slub_set_timeout(heap, -1));
	child_run(idle, NULL);
	must(kill(slubd->pid, SIGCONT));
}

static void test_child_that_the_daemon_does_not_admit_cannot_read(void)
{
	as_master(fork_without_the_daemon);
}

static void fork_without_descriptors(void *unused)
{
	struct rlimit limit;

	(void)unused;
	master_connect();
	persistent_new();

	struct pinned pinned = pinned_new(1);

	must(getrlimit(RLIMIT_NOFILE, &limit));
	must(setrlimit(RLIMIT_NOFILE, &(struct rlimit){ 0, limit.rlim_max }));

	pid_t child = child_fork();

	must(setrlimit(RLIMIT_NOFILE, &limit));
	if (!child)
		assert_cut_off(pinned.bytes, "no descriptors");
	assert_int_equal(child_wait(child), 128 + SIGSEGV);
	assert_true(board->is_done);
	assert_ok(slub_free(heap, persistent));
}

static void test_child_of_a_parent_without_descriptors_cannot_read(void)
{
	as_master(fork_without_descriptors);
}

static void stop_with_patience(void)
{
	slub_set_timeout(heap, -1);
	stop_self();
}

static void fork_a_stopped_child(void *unused)
{
	(void)unused;
	master_connect();
	persistent_new();

	struct pinned pinned = pinned_new(1);

	assert_ok(slub_set_timeout(heap, 1));
	in_child = stop_with_patience;

	pid_t child = child_fork();

	if (!child)
		assert_cut_off(pinned.bytes, "stopped");
	assert_ok(slub_release(heap, pinned.ref));
	must(waitid(P_PID, (id_t)child, &(siginfo_t){ 0 }, WSTOPPED));
	child_continue(child);
	assert_int_equal(child_wait(child), 128 + SIGSEGV);
	assert_true(board->is_done);
	assert_ok(slub_free(heap, persistent));
}

static void test_slow_child_that_its_parent_gave_up_on_cannot_read(void)
{
	as_master(fork_a_stopped_child);
}

/* A child finds in `current` an object that its parent held, or NULL. */
static const uint64_t *current;
static uint64_t current_stamp;
static uint64_t replacements;

static void *replace_for_ever(void *unused)
{
	(void)unused;
	for (uint64_t stamp = 1; !load_acquire(&board->is_done); stamp++) {
		struct pinned pinned = pinned_new(stamp);

		current_stamp = stamp;
		store_release(&current, pinned.bytes);
		for (int again = 0; again < 50; again++)
			slub_heap_of(pinned.bytes);
		store_ordered(&current, NULL);
		assert_ok(slub_release(heap, pinned.ref));
		store_release(&replacements, stamp);
	}
	return NULL;
}

static void read_current(void *unused)
{
	(void)unused;
	board_await(&board->may_go_on);
	if (current) {
		assert_true(is_in_use(current) && stamp_holds(current, SIZE, current_stamp));
		__atomic_add_fetch(&board->owner, 1, __ATOMIC_SEQ_CST);
	}
}

/* The thread's next hold then has to wait for the end of the fork. */
static void outlast_the_table(void)
{
	wait_until(load_acquire(&heap->process.deferred_holds) == SHM_MAX_HOLDS);
}

static void fork_beside_a_reader(void *unused)
{
	pthread_t thread;

	(void)unused;
	master_connect();
	assert_int_equal(pthread_create(&thread, NULL, replace_for_ever, NULL), 0);
	in_parent = outlast_the_table;
	while (load_acquire(&board->owner) < 8) {
		store_release(&board->may_go_on, false);

		pid_t child = child_start(read_current, NULL);
		uint64_t earlier = load_acquire(&replacements);

		wait_until(load_acquire(&replacements) > earlier + 1);
		store_release(&board->may_go_on, true);
		child_join(child);
	}
	store_release(&board->is_done, true);
	assert_int_equal(pthread_join(thread, NULL), 0);
	assert_int_equal(json_number(slubd_client(slubd, slub_self(heap)), "holds"), 0);
}

static void test_fork_while_a_thread_holds_and_releases(void)
{
	as_master(fork_beside_a_reader);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_descendants_have_holds_and_shares_of_their_own),
		TEST(test_a_fork_neither_ends_a_held_group_nor_makes_one),
		TEST(test_child_gets_the_holds_of_a_parent_that_is_killed_in_the_fork),
		TEST(test_nothing_leaks_if_both_are_killed_in_the_fork),
		TEST(test_kills_at_random_points_of_forks),
		TEST(test_parent_goes_on_if_the_child_is_killed_in_the_fork),
		TEST(test_child_gets_exactly_the_holds_at_the_instant_of_the_fork),
		TEST(test_a_search_that_began_before_the_fork_cannot_free),
		TEST(test_handlers_that_run_first_may_release_and_disconnect),
		TEST(test_child_that_the_daemon_does_not_admit_cannot_read),
		TEST(test_child_of_a_parent_without_descriptors_cannot_read),
		TEST(test_slow_child_that_its_parent_gave_up_on_cannot_read),
		TEST(test_fork_while_a_thread_holds_and_releases),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
