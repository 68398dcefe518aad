/* Claiming the socket, and accepting connections, with a real daemon. */
#include "shm/limits.h"
#include "tests/support/wire.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <sys/stat.h>

static void assert_start_fails(const struct slubd *slubd, const char *const *arguments,
			       const char *cause)
{
	const struct output *output = slubd_run(slubd, arguments);

	assert_contains(output->err, cause);
	assert_contains(output->err, slubd->socket);
	assert_int_equal(output->status, 1);
}

static void test_listener_refuses_a_socket_in_use_before_making_a_heap(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL_HEAP));
	const char *backing_dir = temp_memory_dir();

	assert_start_fails(slubd, ARGS(SMALL_HEAP, "--backing-dir", backing_dir), "in use");
	assert_string_equal(command_run(ARGS("ls", "-A", backing_dir), NULL)->out, "");
	child_stop(slubd->pid);
	assert_start_fails(slubd, ARGS(SMALL_HEAP), "in use");
	child_continue(slubd->pid);
	assert_check_passes(slubd);
}

static void test_listener_replaces_a_stale_socket(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL_HEAP));

	slubd_kill(slubd);
	assert_true(file_exists(slubd->socket));
	slubd_restart(slubd);
	assert_check_passes(slubd);
}

static void test_listener_removes_no_other_file(void)
{
	struct slubd *slubd = slubd_new();
	const char *lock = text_format("%s.lock", slubd->socket);

	file_write(slubd->socket, "precious");
	assert_start_fails(slubd, ARGS(SMALL_HEAP), "not a socket");
	must(rename(slubd->socket, lock));
	assert_start_fails(slubd, ARGS(SMALL_HEAP), "not a lock");
	assert_string_equal(command_run(ARGS("cat", lock), NULL)->out, "precious");
	must(unlink(lock));
	must(symlink("nowhere", slubd->socket));
	assert_start_fails(slubd, ARGS(SMALL_HEAP), "not a socket");
	assert_true(file_exists(slubd->socket));
}

static void test_listener_names_a_missing_directory(void)
{
	struct slubd *slubd = slubd_new();

	slubd->socket = text_format("%s/missing/control", slubd->directory);
	assert_start_fails(slubd, ARGS(SMALL_HEAP), "No such file or directory");
}

static void test_listener_leaves_the_socket_of_a_successor(void)
{
	struct slubd *first = slubd_start(ARGS(SMALL_HEAP));
	struct slubd *second = slubd_new();

	must(unlink(first->socket));
	must(unlink(text_format("%s.keeper", first->socket)));
	second->socket = first->socket;
	slubd_launch(second, ARGS(SMALL_HEAP));
	slubd_stop(first);
	assert_check_passes(second);
}

static void test_listener_yields_to_a_daemon_that_is_claiming_the_socket(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL_HEAP));
	AUTO_CLOSE int lock = must(
		open(text_format("%s.lock", slubd->socket), O_RDWR | O_CREAT | O_CLOEXEC, 0600));

	/* Its socket, bound but not yet listening, would look just like this one. */
	slubd_kill(slubd);
	must(flock(lock, LOCK_EX));
	assert_start_fails(slubd, ARGS(SMALL_HEAP), "in use");
	assert_true(file_exists(slubd->socket));
}

enum {
	RIVALS = 6,
};

static size_t rivals_running(const pid_t *rivals)
{
	size_t count = 0;

	for (size_t at = 0; at < RIVALS; at++)
		count += !child_has_ended(rivals[at]);
	return count;
}

static void test_listener_has_one_winner_among_racing_daemons(void)
{
	struct slubd *slubd = slubd_new();
	AUTO_CLOSE int log = must(open(slubd->log_path, O_WRONLY | O_APPEND | O_CLOEXEC));

	/* Each round but the first meets the stale socket of the last winner. */
	for (size_t round = 1; round <= 10; round++) {
		pid_t rivals[RIVALS];

		for (size_t at = 0; at < RIVALS; at++)
			rivals[at] = command_start(ARGS(test_variable("SLUBD"), SMALL_HEAP),
						   ARGS("--socket", slubd->socket), log, log);
		wait_until(line_count(slubd_log(slubd)) >= round * RIVALS);
		wait_until(rivals_running(rivals) == 1);
		assert_check_passes(slubd);
		for (size_t at = 0; at < RIVALS; at++)
			if (child_has_ended(rivals[at]))
				assert_int_equal(child_wait(rivals[at]), 1);
			else
				child_kill(rivals[at]);
	}
}

static void assert_socket_mode(const char *const *arguments, mode_t mask, mode_t expected)
{
	mode_t usual = umask(mask);
	struct slubd *slubd = slubd_start(arguments);
	struct stat status;

	umask(usual);
	must(stat(slubd->socket, &status));
	assert_int_equal(status.st_mode, S_IFSOCK | expected);
}

static void test_listener_sets_the_mode_whatever_the_umask(void)
{
	assert_socket_mode(ARGS(SMALL_HEAP), 0, 0600);
	assert_socket_mode(ARGS(SMALL_HEAP, "--group", text_format("%u", getegid())), 077, 0660);
}

static void limit_files(const struct slubd *slubd, rlim_t count)
{
	struct rlimit files = { count, files_raise_limit() };

	must(prlimit(slubd->pid, RLIMIT_NOFILE, &files, NULL));
}

static uint32_t hello_error(int socket)
{
	wire_send(socket, HELLO(.protocol_version = PROTOCOL_VERSION));
	return wire_receive(socket)->error;
}

static void test_listener_says_when_descriptors_run_out(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL_HEAP));
	int sockets[256];
	size_t count = 0;

	wait_until(process_socket_count(slubd->pid) == IDLE_SOCKETS);
	sockets[count++] = wire_greet(slubd->socket);
	limit_files(slubd, ARRAY_SIZE(sockets));
	do
		sockets[count] = wire_connect(slubd->socket);
	while (!hello_error(sockets[count++]) && count < ARRAY_SIZE(sockets));
	for (int round = 0; round < 100; round++) {
		AUTO_CLOSE int socket = wire_connect(slubd->socket);

		assert_reply_refuses(socket, EMFILE, "limit on open files");
	}
	wire_send(sockets[0], ATTACH());
	assert_int_equal(wire_receive(sockets[0])->error, EMFILE);
	wire_call(sockets[0], REPORT("meminfo"));
	assert_contains(slubd_log(slubd), "no descriptors left");
	assert_int_equal(line_count(slubd_log(slubd)), 2);

	while (count)
		close(sockets[--count]);
	wait_until(process_socket_count(slubd->pid) == IDLE_SOCKETS);
	slub_disconnect(slubd_connect(slubd));
}

static void test_listener_sleeps_while_it_cannot_accept(void)
{
	struct slubd *slubd = slubd_start(ARGS(SMALL_HEAP));

	/* Too few even for the spare descriptor. */
	limit_files(slubd, 3);

	AUTO_CLOSE int socket = wire_connect(slubd->socket);

	wait_until(strstr(slubd_log(slubd), "accept() failed"));

	uint64_t sleeps = process_sleeps(slubd->pid);

	wait_until(process_sleeps(slubd->pid) >= sleeps + 5);
	limit_files(slubd, files_raise_limit());
	assert_int_equal(hello_error(socket), 0);
}

static void test_listener_holds_a_connection_for_every_possible_client(void)
{
	static int sockets[SHM_MAX_CLIENTS];
	struct rlimit files = { 64, files_raise_limit() };

	if (files.rlim_max < SHM_MAX_CLIENTS + 256)
		skip_because("the hard limit on open files is too low");

	/* The daemon inherits a low limit, and has to raise it. */
	must(setrlimit(RLIMIT_NOFILE, &files));

	struct slubd *slubd = slubd_start(ARGS(SMALL_HEAP));

	files_raise_limit();
	for (size_t at = 0; at < ARRAY_SIZE(sockets); at++)
		sockets[at] = wire_greet(slubd->socket);
	assert_check_passes(slubd);
	for (size_t at = 0; at < ARRAY_SIZE(sockets); at++)
		close(sockets[at]);
	wait_until(process_socket_count(slubd->pid) == IDLE_SOCKETS);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_listener_refuses_a_socket_in_use_before_making_a_heap),
		TEST(test_listener_replaces_a_stale_socket),
		TEST(test_listener_removes_no_other_file),
		TEST(test_listener_names_a_missing_directory),
		TEST(test_listener_leaves_the_socket_of_a_successor),
		TEST(test_listener_yields_to_a_daemon_that_is_claiming_the_socket),
		TEST(test_listener_has_one_winner_among_racing_daemons),
		TEST(test_listener_sets_the_mode_whatever_the_umask),
		TEST(test_listener_says_when_descriptors_run_out),
		TEST(test_listener_sleeps_while_it_cannot_accept),
		TEST(test_listener_holds_a_connection_for_every_possible_client),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
