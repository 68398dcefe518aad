/* A daemon without --backing-dir and without systemd, whose keeper holds the heap. */
#include "daemon/heap/store/files.h"
#include "tests/integration/life/churn.h"

#include <fcntl.h>
#include <linux/capability.h>
#include <poll.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

#define SMALL "--size", "16M"

static const char *keeper_path(const struct slubd *slubd)
{
	return text_format("%s.keeper", slubd->socket);
}

/* The process that listens there, or 0. Until a keeper has begun to run, that is its daemon. */
static pid_t keeper_find(const struct slubd *slubd)
{
	pid_t listener = listener_find(keeper_path(slubd), 0);

	return listener == slubd->pid ? 0 : listener;
}

static pid_t keeper_await(const struct slubd *slubd, pid_t other_than)
{
	pid_t keeper;

	wait_until((keeper = keeper_find(slubd)) && keeper != other_than);
	return keeper;
}

/* An orphan may stay a zombie, which has no program. */
static bool has_ended(pid_t pid)
{
	return access(text_format("/proc/%d/exe", pid), F_OK) < 0;
}

static slub_heap *note_write(const struct slubd *slubd)
{
	slub_heap *heap = slubd_connect(slubd);

	assert_ok(slub_publish(heap, "note", stamped_new(heap, 5000, 0, 7)));
	return heap;
}

static bool note_stands(const struct slubd *slubd)
{
	slub_heap *heap = slubd_connect(slubd);
	void *note = slub_object_open(heap, "note", 0);
	bool stands = note && stamp_holds(note, 5000, 7);

	slub_disconnect(heap);
	return stands;
}

static void test_heap_outlives_kills_while_a_client_lives(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL));
	slub_heap *heap = note_write(slubd);
	void *own = stamped_new(heap, MIB, 0, 1);

	for (int round = 0; round < 3; round++) {
		pid_t earlier = keeper_await(slubd, 0);

		slubd_restart(slubd);
		assert_true(note_stands(slubd));
		assert_ok(slub_free(heap, stamped_new(heap, 2 * MIB, 0, 2)));
		wait_until(has_ended(earlier));
	}
	assert_true(stamp_holds(own, MIB, 1));
	assert_check_passes(slubd);
	slub_disconnect(heap);
}

static void test_heap_outlives_a_kill_at_any_moment_of_the_start(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL));
	slub_heap *heap = note_write(slubd);
	int64_t began = clock_now();

	slubd_restart(slubd);

	int64_t start_time = clock_now() - began;

	for (int step = 0; step < 60; step++) {
		struct timespec delay = clock_timespec(start_time * step / 50);

		slubd_kill(slubd);
		slubd_spawn(slubd, ARGS(SMALL));
		nanosleep(&delay, NULL);
	}
	slubd_restart(slubd);
	assert_true(note_stands(slubd));
	got(slub_lookup(heap, "note"));
	slub_disconnect(heap);
}

/* Returns a client whose lock is not on the control file. */
static slub_heap *late_client_connect(const struct slubd *slubd)
{
	for (int slot = 0; slot < LOCKS_PER_FILE; slot++)
		client_new(slubd);
	return slubd_connect(slubd);
}

static void late_client_outlives_restarts(struct slubd *slubd)
{
	slub_heap *late = late_client_connect(slubd);
	slub_ref ref = got(slub_ref_of(late, got(slub_alloc(late, 64, 0))));
	slub_heap *observer = client_new(slubd);

	for (int round = 0; round < 2; round++) {
		slubd_restart(slubd);
		assert_check_passes(slubd);
		got(slub_peek(observer, ref));
	}
	slub_disconnect(late);
	wait_until(!slub_peek(observer, ref));
}

static void test_lock_files_are_kept_with_the_heap(void)
{
	late_client_outlives_restarts(slubd_start(ARGS(SMALL)));
}

static void test_lock_files_are_found_in_a_directory(void)
{
	late_client_outlives_restarts(slubd_start_backed(ARGS(SMALL)));
}

static void test_a_lost_lock_file_is_refused_while_clients_run(void)
{
	struct slubd *slubd = slubd_start_backed(ARGS(SMALL));
	slub_heap *late = late_client_connect(slubd);

	slubd_kill(slubd);
	must(unlink(text_format("%s/locks.1", slubd->backing_dir)));
	assert_contains(slubd_run(slubd, ARGS(SMALL))->err, "lacks locks.1");
	slub_disconnect(late);
}

static void test_forked_child_without_an_identity_keeps_the_heap(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL));
	slub_heap *heap = note_write(slubd);
	pid_t child = child_fork();

	if (!child)
		child_idle();
	slub_disconnect(heap);
	slubd_restart(slubd);
	assert_true(note_stands(slubd));
	child_kill(child);
}

static void test_keeper_ends_with_the_last_client(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL));
	slub_heap *heap = note_write(slubd);
	pid_t keeper = keeper_await(slubd, 0);

	slubd_kill(slubd);
	assert_false(has_ended(keeper));
	slub_disconnect(heap);
	wait_until(has_ended(keeper));
	assert_int_equal(access(keeper_path(slubd), F_OK), -1);
}

static void test_heap_without_a_client_is_not_taken_over(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL));
	slub_heap *heap = note_write(slubd);

	slubd_kill(slubd);
	slub_disconnect(heap);
	slubd_launch(slubd, ARGS("--size", "8M"));
	assert_false(note_stands(slubd));
}

static void test_clean_stop_leaves_nothing(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL));
	slub_heap *heap = note_write(slubd);
	pid_t keeper = keeper_await(slubd, 0);

	slubd_stop(slubd);
	assert_int_equal(kill(keeper, 0), -1);
	assert_string_equal(command_run(ARGS("ls", "-A", slubd->directory), NULL)->out, "log\n");
	slubd_launch(slubd, ARGS(SMALL));
	assert_false(note_stands(slubd));
	assert_fails(slub_lookup(heap, "note"), ENOTRECOVERABLE, "another heap");
	slub_disconnect(heap);
}

static void test_killed_keeper_is_replaced(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL));
	slub_heap *heap = note_write(slubd);
	pid_t keeper = keeper_await(slubd, 0);

	for (int round = 0; round < 3; round++) {
		must(kill(keeper, SIGKILL));
		keeper = keeper_await(slubd, keeper);
	}
	slubd_restart(slubd);
	assert_true(note_stands(slubd));
	slub_disconnect(heap);
}

static void test_keeper_shares_no_group_or_stream_with_the_daemon(void)
{
	struct slubd *slubd = slubd_new();
	int output[2];

	must(pipe2(output, O_CLOEXEC));
	slubd->pid = command_start(ARGS("setsid", test_variable("SLUBD")),
				   ARGS(SMALL, "--socket", slubd->socket), output[1], output[1]);
	close(output[1]);
	slubd_await(slubd);

	slub_heap *heap = note_write(slubd);

	must(kill(-slubd->pid, SIGKILL));
	slubd_kill(slubd);
	wait_until(poll(&(struct pollfd){ .fd = output[0] }, 1, 0) == 1);
	close(output[0]);
	slubd_launch(slubd, ARGS(SMALL));
	assert_true(note_stands(slubd));
	slub_disconnect(heap);
}

static void test_options_that_do_not_fit_leave_the_kept_heap(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL));
	slub_heap *heap = note_write(slubd);
	const char *remedy = text_format("rm %s", keeper_path(slubd));
	pid_t keeper = keeper_await(slubd, 0);

	slubd_kill(slubd);
	assert_contains(slubd_run(slubd, ARGS("--size", "8M"))->err, remedy);
	assert_contains(slubd_run(slubd, ARGS("--backing-dir", temp_memory_dir()))->err, remedy);
	slubd_launch(slubd, NULL);
	assert_true(note_stands(slubd));

	keeper = keeper_await(slubd, keeper);
	slubd_kill(slubd);
	must(unlink(keeper_path(slubd)));
	slubd_launch(slubd, ARGS("--size", "8M"));
	wait_until(has_ended(keeper));
	assert_fails(slub_lookup(heap, "note"), ENOTRECOVERABLE, "another heap");
	slub_disconnect(heap);
}

static void test_heap_never_gets_a_second_daemon(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL));
	slub_heap *heap = note_write(slubd);

	must(unlink(slubd->socket));
	assert_contains(slubd_run(slubd, ARGS(SMALL))->err, "its slubd still runs");
	got(slub_lookup(heap, "note"));
	slub_disconnect(heap);
}

/* Root is exempt from the limit on descriptors in flight only by its capabilities. */
static void descriptors_limit(void)
{
	prctl(PR_CAPBSET_DROP, CAP_SYS_ADMIN);
	prctl(PR_CAPBSET_DROP, CAP_SYS_RESOURCE);
	must(setrlimit(RLIMIT_NOFILE, &(struct rlimit){ 128, 128 }));
}

static void knock(void *heap)
{
	assert_ok(slub_set_timeout(heap, 1));
	assert_fails(slub_self(heap), ETIMEDOUT, "slubd");
}

static void test_knocks_at_the_door_do_not_cost_the_heap(void)
{
	struct slubd *slubd = slubd_new();

	slubd->prepare = descriptors_limit;
	slubd_launch(slubd, ARGS(SMALL));

	slub_heap *heap = note_write(slubd);

	slubd_kill(slubd);
	for (int round = 0; round < 140; round++)
		child_run(knock, heap);
	slubd_restart(slubd);
	assert_true(note_stands(slubd));
	slub_disconnect(heap);
}

static void test_longest_socket_path_has_a_keeper(void)
{
	struct slubd *slubd = slubd_new();
	int room =
		(int)(sizeof(((struct sockaddr_un *)0)->sun_path) - strlen(slubd->directory) - 2);

	slubd->socket = text_format("%s/%0*d", slubd->directory, room, 0);
	slubd_launch(slubd, ARGS(SMALL));

	slub_heap *heap = note_write(slubd);

	slubd_restart(slubd);
	assert_true(note_stands(slubd));
	slub_disconnect(heap);
}

static void test_file_in_the_keepers_place_is_left_alone(void)
{
	struct slubd *slubd = slubd_new();

	file_write(keeper_path(slubd), "mine");
	assert_contains(slubd_run(slubd, ARGS(SMALL))->err, "is not a socket");

	AUTO_FREE char *text = file_read(keeper_path(slubd));

	assert_string_equal(text, "mine");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_heap_outlives_kills_while_a_client_lives),
		TEST(test_heap_outlives_a_kill_at_any_moment_of_the_start),
		TEST(test_lock_files_are_kept_with_the_heap),
		TEST(test_lock_files_are_found_in_a_directory),
		TEST(test_a_lost_lock_file_is_refused_while_clients_run),
		TEST(test_forked_child_without_an_identity_keeps_the_heap),
		TEST(test_keeper_ends_with_the_last_client),
		TEST(test_heap_without_a_client_is_not_taken_over),
		TEST(test_clean_stop_leaves_nothing),
		TEST(test_killed_keeper_is_replaced),
		TEST(test_keeper_shares_no_group_or_stream_with_the_daemon),
		TEST(test_options_that_do_not_fit_leave_the_kept_heap),
		TEST(test_heap_never_gets_a_second_daemon),
		TEST(test_knocks_at_the_door_do_not_cost_the_heap),
		TEST(test_longest_socket_path_has_a_keeper),
		TEST(test_file_in_the_keepers_place_is_left_alone),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
