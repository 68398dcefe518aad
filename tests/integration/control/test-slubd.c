/* The daemon as a program: its start, its stop and its exit status. */
#include "tests/support/wire.h"

#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/un.h>

static void test_slubd_needs_no_options(void)
{
	struct slubd *slubd = slubd_new();
	AUTO_CLOSE int log = must(open(slubd->log_path, O_WRONLY | O_CLOEXEC));
	const char *runtime = text_format("XDG_RUNTIME_DIR=%s", slubd->directory);

	slubd->socket = text_format("%s/slubd/control", slubd->directory);
	slubd->pid = command_start(ARGS("env", "-u", "SLUB_SOCKET", runtime),
				   ARGS(test_variable("SLUBD")), log, log);

	/* No waiting after the line: it promises that the socket accepts. */
	wait_until(line_count(slubd_log(slubd)));
	close(wire_greet(slubd->socket));
	command_run(ARGS("env", "-u", "SLUB_SOCKET", runtime),
		    ARGS(test_variable("SLUBCTL"), "--json", "meminfo"));
	assert_int_equal(json_number(command_json(), "total_bytes"), 4 * GIB);
	slubd_stop(slubd);
	assert_contains(slubd_log(slubd), slubd->socket);
	assert_contains(slubd_log(slubd), "4 GiB");
	assert_int_equal(line_count(slubd_log(slubd)), 1);
}

static void test_slubd_stops_cleanly_with_peers_in_every_state(void)
{
	for (const int *signal = (const int[]){ SIGTERM, SIGINT, 0 }; *signal; signal++) {
		struct slubd *slubd = slubd_start(ARGS(SMALL_HEAP));
		slub_heap *heap = slubd_connect(slubd);
		AUTO_CLOSE int silent = wire_connect(slubd->socket);
		AUTO_CLOSE int halting = wire_greet(slubd->socket);
		AUTO_CLOSE int working = wire_greet(slubd->socket);
		AUTO_CLOSE int deaf = wire_greet(slubd->socket);

		wire_write(halting, "\0\0\0\x09x", 5);
		wire_flood(deaf, ATTACH(.want_memory = true));
		assert_non_null(slub_alloc(heap, 64, 0));
		wire_flood(working, CHECK());
		must(kill(slubd->pid, *signal));
		child_join(slubd->pid);
		slubd->pid = 0;
		assert_true(wire_has_ended(silent));
		assert_string_equal(command_run(ARGS("ls", "-A", slubd->directory), NULL)->out,
				    "log\n");
		slub_disconnect(heap);
	}
}

static void test_slubd_stops_cleanly_while_it_starts(void)
{
	struct slubd *slubd = slubd_new();

	slubd_spawn(slubd, ARGS(SMALL_HEAP));
	wait_until(file_exists(slubd->socket));
	slubd_stop(slubd);
	assert_false(file_exists(slubd->socket));
}

static void test_slubd_serves_on_when_nobody_reads_its_log(void)
{
	struct slubd *slubd = slubd_new();
	int log[2];

	must(pipe(log));
	close(log[0]);
	slubd->pid = command_start(ARGS(test_variable("SLUBD"), SMALL_HEAP),
				   ARGS("--socket", slubd->socket), log[1], log[1]);
	close(log[1]);
	slubd_await(slubd);
	slubd_stop(slubd);
}

static void test_slubd_keeps_its_files_off_the_standard_descriptors(void)
{
	struct slubd *slubd = slubd_new();

	slubd->pid = command_start(
		ARGS("sh", "-c", "exec \"$@\" <&- >&- 2>&-", "sh", test_variable("SLUBD")),
		ARGS(SMALL_HEAP, "--socket", slubd->socket), STDERR_FILENO, STDERR_FILENO);
	slubd_await(slubd);
	assert_string_equal(
		command_run(ARGS("readlink", text_format("/proc/%d/fd/2", slubd->pid)), NULL)->out,
		"/\n");
	slubd_stop(slubd);
}

static void test_slubd_reports_a_limit_on_file_size(void)
{
	struct slubd *slubd = slubd_new();
	const struct output *output = command_run(
		ARGS("sh", "-c", "ulimit -f 64 && exec \"$@\"", "sh", test_variable("SLUBD")),
		ARGS(SMALL_HEAP, "--socket", slubd->socket));

	assert_contains(output->err, "ulimit -f");
	assert_int_equal(output->status, 1);
	assert_false(file_exists(slubd->socket));
}

static void test_slubd_exits_with_2_for_bad_usage(void)
{
	const struct {
		const char *const *arguments;
		const char *cause;
	} cases[] = {
		{ ARGS("--colour\x1b"), "'--colour\\x1b'" },
		{ ARGS("--size", "lots"), "'lots'" },
		{ ARGS("--size", "1"), "--size" },
		{ ARGS("--size", "64M", "--max-size", "32M"), "--max-size" },
		{ ARGS("--min-order", "5", "--max-order", "4"), "-order" },
		{ ARGS("--socket", text_format("%0200d", 0)), "200 bytes" },
	};
	struct slubd *slubd = slubd_new();

	for (size_t at = 0; at < ARRAY_SIZE(cases); at++) {
		const struct output *output = slubd_run(slubd, cases[at].arguments);

		assert_contains(output->err, cases[at].cause);
		assert_int_equal(line_count(output->err), 1);
		assert_int_equal(output->status, 2);
		assert_false(file_exists(slubd->socket));
	}
}

static void test_slubd_help_lists_only_documented_options(void)
{
	struct slubd *slubd = slubd_new();
	AUTO_FREE char *manual =
		file_read(text_format("%s/docs/man/slubd.8", test_variable("SOURCE_DIR")));
	const struct output *output = slubd_run(slubd, ARGS("--help"));

	assert_int_equal(output->status, 0);
	assert_contains(output->out, "--release-delay SECONDS");
	for (const char *at = output->out; (at = strstr(at, "\n  --")); at++)
		assert_contains(manual, text_format("Fl %.*s", (int)strcspn(at + 4, " "), at + 4));
	assert_string_equal(slubd_run(slubd, ARGS("--version"))->out, "slubd " SLUBD_VERSION "\n");
}

static void test_slubd_destroys_a_heap_that_is_not_in_use(void)
{
	struct slubd *slubd = slubd_start_backed(ARGS(SMALL_HEAP));

	assert_int_equal(slubd_run(slubd, ARGS("--destroy"))->status, 1);
	assert_check_passes(slubd);
	slubd_stop(slubd);
	assert_int_equal(slubd_run(slubd, ARGS("--destroy"))->status, 0);
	assert_string_equal(command_run(ARGS("ls", "-A", slubd->backing_dir), NULL)->out, "");
}

static bool process_runs(pid_t pid)
{
	AUTO_FREE char *status = file_read(text_format("/proc/%d/status", pid));

	return strstr(status, "State:\tR");
}

/* A child that the daemon was starting when it was killed has the socket in just this way. */
static void test_slubd_waits_for_a_socket_that_is_about_to_close(void)
{
	struct slubd *slubd = slubd_new();
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	int remnant = must(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));

	snprintf(address.sun_path, sizeof(address.sun_path), "%s", slubd->socket);
	must(bind(remnant, (const struct sockaddr *)&address, sizeof(address)));
	must(listen(remnant, 8));
	slubd_spawn(slubd, ARGS("--size", "16M"));
	assert_int_equal(poll(&(struct pollfd){ remnant, POLLIN, 0 }, 1, 60000), 1);
	wait_until(!process_runs(slubd->pid));
	close(remnant);
	slubd_await(slubd);
	assert_contains(slubd_log(slubd), "listening on");
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_slubd_needs_no_options),
		TEST(test_slubd_waits_for_a_socket_that_is_about_to_close),
		TEST(test_slubd_stops_cleanly_with_peers_in_every_state),
		TEST(test_slubd_stops_cleanly_while_it_starts),
		TEST(test_slubd_serves_on_when_nobody_reads_its_log),
		TEST(test_slubd_keeps_its_files_off_the_standard_descriptors),
		TEST(test_slubd_reports_a_limit_on_file_size),
		TEST(test_slubd_exits_with_2_for_bad_usage),
		TEST(test_slubd_help_lists_only_documented_options),
		TEST(test_slubd_destroys_a_heap_that_is_not_in_use),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
