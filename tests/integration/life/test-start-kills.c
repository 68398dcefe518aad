/* A private heap under kills of its starter, its daemon and its keeper, and in a container. */
#include "tests/integration/life/private.h"
#include "tests/support/cgroup.h"
#include "tests/support/mount.h"

#include <fcntl.h>
#include <grp.h>
#include <libgen.h>
#include <sched.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>

enum {
	STEPS = 12, /* the moments at which a start or an end is cut short */
	NOBODY = 65534,
};

static void pause_for(int64_t time)
{
	struct timespec length = clock_timespec(time);

	nanosleep(&length, NULL);
}

/* LeakSanitizer works neither under ptrace nor without descriptors. */
static void leak_check_skip(void)
{
	variable_set("ASAN_OPTIONS",
		     text_format("%s:detect_leaks=0", getenv("ASAN_OPTIONS") ?: ""));
}

static int64_t start_time_measure(void)
{
	int64_t began = clock_now();

	slub_disconnect(private_start(NULL, 0));
	return clock_now() - began;
}

static void test_daemon_and_keeper_replace_each_other(void)
{
	const char *place = place_new();
	slub_heap *heap = private_start(NULL, 0);
	const char *socket = slub_socket_path(heap);
	void *own = stamped_new(heap, MIB, 0, 1);

	note_write(heap);
	for (int round = 0; round < 2; round++) {
		pid_t daemon = private_daemon(socket, 0);
		pid_t keeper = private_keeper(socket, 0);

		process_kill(keeper);
		private_keeper(socket, keeper);
		process_kill(daemon);
		note_check(socket);
		got(slub_alloc(heap, 4 * MIB, 0));
	}

	AUTO_FREE char *name = file_read(text_format("/proc/%d/comm", private_daemon(socket, 0)));

	assert_string_equal(name, "slubd\n");
	assert_true(stamp_holds(own, MIB, 1));
	wait_until(place_count_processes(place) == 2);
	slub_disconnect(heap);
}

/* Returns 0 if there is none. */
static pid_t first_child(pid_t parent)
{
	char path[64], text[32] = "";

	snprintf(path, sizeof(path), "/proc/%d/task/%d/children", parent, parent);

	AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC);

	return read(fd, text, sizeof(text) - 1) > 0 ? (pid_t)strtol(text, NULL, 10) : 0;
}

static void test_the_heap_outlives_a_kill_at_any_moment_of_a_restart(void)
{
	place_new();

	int64_t start_time = start_time_measure();
	slub_heap *heap = private_start(NULL, 0);
	const char *socket = slub_socket_path(heap);

	note_write(heap);
	for (int step = 0; step < 4; step++) {
		pid_t daemon = private_daemon(socket, 0);
		pid_t keeper = private_keeper(socket, 0);
		pid_t next = 0;

		process_kill(daemon);
		wait_until((next = first_child(keeper)) && next != daemon);
		pause_for(start_time * step / 4);
		process_kill(next);
		note_check(socket);
	}
	slub_disconnect(heap);
}

/* This program stands in for slubd. The first time, it runs the daemon and kills that as its main
 * thread enters or leaves a system call, at the stop whose number is in the file $CRASH_PENDING. It
 * removes that file only if the daemon got that far. */
static int daemon_impersonate(char **arguments)
{
	const char *program = test_variable("REAL_SLUBD");
	const char *pending = test_variable("CRASH_PENDING");
	AUTO_FREE char *point = access(pending, F_OK) ? NULL : file_read(pending);
	pid_t daemon = point ? must(fork()) : 0;
	int status;

	if (!daemon) {
		if (point)
			must(ptrace(PTRACE_TRACEME, 0, NULL, NULL));
		must(execv(program, arguments));
	}
	closefrom(STDIN_FILENO);
	for (long stops = strtol(point ?: "", NULL, 10);
	     waitpid(daemon, &status, 0) == daemon && WIFSTOPPED(status); stops--) {
		if (stops)
			ptrace(PTRACE_SYSCALL, daemon, NULL, NULL);
		else if (unlink(pending) == 0)
			kill(daemon, SIGKILL);
	}
	return EXIT_SUCCESS;
}

/* $CRASH_STRIDE=2 tries every system call. */
static void test_the_first_daemon_may_be_killed_at_any_system_call_of_its_life(void)
{
	const char *place = place_new();
	const char *pending = text_format("%s/pending", temp_dir());
	long stride = strtol(getenv("CRASH_STRIDE") ?: "102", NULL, 10);
	long point = 0;

	leak_check_skip();
	variable_set("REAL_SLUBD", test_variable("SLUBD"));
	variable_set("SLUBD", own_program());
	variable_set("CRASH_PENDING", pending);
	for (; access(pending, F_OK) < 0; point += stride) {
		file_write(pending, "%ld", point);

		slub_heap *heap = private_start(NULL, 0);

		note_write(heap);
		note_check(slub_socket_path(heap));
		slub_disconnect(heap);
		await_no_trace(place);
	}
	assert_true(point > 400);
}

static void start_and_idle(void *unused)
{
	(void)unused;
	got(slub_alloc(private_start(NULL, 0), MIB, 0));
	child_idle();
}

static void test_a_starter_may_be_killed_at_any_moment(void)
{
	place_new();

	int64_t start_time = start_time_measure();

	for (int step = 0; step < STEPS; step++) {
		pid_t starter = child_start(start_and_idle, NULL);

		pause_for(start_time * 3 / 2 * step / STEPS);
		child_kill(starter);
	}
}

/* Each trace is awaited at once, since the next daemon would remove it. */
static void test_either_process_may_be_killed_as_the_heap_ends(void)
{
	const char *place = place_new();

	for (int step = 0; step < STEPS; step++) {
		slub_heap *heap = private_start(NULL, 0);
		pid_t victim =
			(step % 2 ? private_keeper : private_daemon)(slub_socket_path(heap), 0);
		AUTO_CLOSE int process = (int)must(syscall(SYS_pidfd_open, victim, 0));

		slub_disconnect(heap);
		pause_for(step * 60 * MICROSECOND);
		syscall(SYS_pidfd_send_signal, process, SIGKILL, NULL, 0);
		await_no_trace(place);
	}
}

static void test_the_next_daemon_removes_only_what_was_abandoned(void)
{
	const char *place = place_new();
	slub_heap *living = private_start(NULL, 0);
	slub_heap *heap = private_start(NULL, 0);
	const char *socket = text_format("%s", slub_socket_path(heap));
	const char *foreign = text_format("%s/slubd-private-elsewhere", place);
	pid_t daemon = private_daemon(socket, 0);
	pid_t keeper = private_keeper(socket, 0);

	must(mkdir(foreign, 0700));
	must(kill(daemon, SIGSTOP));
	process_kill(keeper);
	process_kill(daemon);
	slub_disconnect(heap);
	wait_until((slub_disconnect(private_start(NULL, 0)), access(socket, F_OK) < 0));
	wait_until(directory_count_entries(place) == 2);
	slub_disconnect(got(slub_connect(slub_socket_path(living), 0)));
	must(rmdir(foreign));
	slub_disconnect(living);
}

static void start_with_few_descriptors(void *limit)
{
	must(setrlimit(RLIMIT_NOFILE, limit));
	_exit(!slub_start(NULL, 0));
}

static void test_a_shortage_of_descriptors_leaves_nothing(void)
{
	const char *place = place_new();
	int status = 1;

	leak_check_skip();
	for (rlim_t limit = 10; status; limit++) {
		struct rlimit both = { limit, limit };

		status = child_wait(child_start(start_with_few_descriptors, &both));
		assert_true(status <= 1 && limit < 100);
		await_no_trace(place);
	}
}

static size_t log_count(const char *log, const char *part)
{
	AUTO_FREE char *text = access(log, F_OK) ? NULL : file_read(log);
	size_t count = 0;

	for (const char *at = text ?: ""; (at = strstr(at, part)); at++)
		count++;
	return count;
}

static void restart_with_relative_paths(void *unused)
{
	const char *directory = temp_memory_dir();

	(void)unused;
	must(chdir(directory));
	file_write("slubd.conf", "size = 32M\n");

	int64_t began = clock_now();
	slub_heap *heap = private_start(ARGS("--config", "slubd.conf", "--backing-dir", "heap"), 0);
	const char *socket = slub_socket_path(heap);
	const char *log = text_format("%s/log", dirname(text_format("%s", socket)));
	pid_t daemon = private_daemon(socket, 0);

	note_write(heap);
	must(rename("heap/ledger", "ledger"));
	process_kill(daemon);
	wait_until(log_count(log, "starting again") >= 3);
	assert_true(clock_now() - began >= 700 * MILLISECOND);
	must(rename("ledger", "heap/ledger"));
	note_check(socket);
	slub_disconnect(heap);

	heap = private_start(ARGS("--backing-dir", "heap"), 0);
	note_check(slub_socket_path(heap));
	slub_disconnect(heap);
	await_no_trace(getenv("TMPDIR"));
}

static void test_failed_restarts_slow_down(void)
{
	place_new();
	child_run(restart_with_relative_paths, NULL);
}

static void test_a_restart_has_the_configuration_that_was_last_read(void)
{
	const char *config = text_format("%s/slubd.conf", temp_dir());

	place_new();
	file_write(config, "size = 32M\n");

	slub_heap *heap = private_start(ARGS("--config", config), 0);
	const char *socket = slub_socket_path(heap);
	const char *log = text_format("%s/log", dirname(text_format("%s", socket)));

	file_write(config, "broken\n");
	process_kill(private_daemon(socket, 0));

	pid_t daemon = private_daemon(socket, 0);

	file_write(config, "size = 32M\nquota = 4M\n");
	must(kill(daemon, SIGHUP));
	wait_until(log_count(log, "reloaded the configuration"));
	must(unlink(config));
	process_kill(daemon);

	slub_heap *joined = got(slub_connect(socket, 0));

	assert_fails(slub_alloc(joined, 8 * MIB, 0), EDQUOT, "");
	slub_disconnect(joined);
	slub_disconnect(heap);
}

static void home_delete(const char *socket)
{
	const char *home = dirname(text_format("%s", socket));

	must(unlink(text_format("%s/log", home)));
	must(unlink(socket));
	must(rmdir(home));
}

static void test_what_a_cleaner_of_tmp_removes_is_made_again(void)
{
	place_new();

	slub_heap *heap = private_start(NULL, 0);
	const char *socket = slub_socket_path(heap);
	const char *log = text_format("%s/log", dirname(text_format("%s", socket)));
	pid_t daemon = private_daemon(socket, 0);

	note_write(heap);
	must(unlink(socket));
	wait_until(log_count(log, "made again"));
	assert_int_equal(private_daemon(socket, 0), daemon);

	must(kill(daemon, SIGSTOP));
	home_delete(socket);
	process_kill(daemon);
	got(slub_alloc(heap, 4 * MIB, 0));
	wait_until(log_count(log, "made again"));
	process_kill(private_daemon(socket, 0));
	note_check(socket);
	slub_disconnect(heap);
}

/* The link stands for what another account may put under the name of a home that has gone. */
static void test_a_link_in_place_of_the_home_is_not_followed(void)
{
	const char *place = place_new();
	const char *target = temp_dir();
	slub_heap *heap = private_start(NULL, 0);
	const char *socket = slub_socket_path(heap);
	const char *home = dirname(text_format("%s", socket));
	pid_t daemon = private_daemon(socket, 0);

	file_write(text_format("%s/precious", target), "data");
	must(kill(daemon, SIGSTOP));
	home_delete(socket);
	must(symlink(target, home));
	process_kill(daemon);
	got(slub_alloc(heap, 4 * MIB, 0));
	slub_disconnect(heap);
	wait_until(!place_count_processes(place));
	assert_int_equal(directory_count_entries(target), 1);
	must(access(text_format("%s/precious", target), F_OK));
	must(unlink(home));
}

static void test_a_stored_heap_stays_locked_while_its_daemon_is_away(void)
{
	const char *place = place_new();
	const char *directory = temp_memory_dir();
	const char *const *options = ARGS("--size", "16M", "--backing-dir", directory);
	slub_heap *heap = private_start(options, 0);
	const char *socket = slub_socket_path(heap);
	pid_t daemon = private_daemon(socket, 0);
	pid_t keeper = private_keeper(socket, 0);

	note_write(heap);
	must(kill(keeper, SIGSTOP));
	process_kill(daemon);

	slub_heap *rival = slub_start(options, 0);
	int error = errno;

	must(kill(keeper, SIGCONT));
	slub_disconnect(rival);
	assert_true(!rival && error == EBUSY);
	note_check(socket);
	slub_disconnect(heap);
	await_no_trace(place);
}

static void test_a_stored_heap_is_closed_though_its_daemon_died_before_the_last_handle(void)
{
	const char *place = place_new();
	const char *directory = temp_memory_dir();
	slub_heap *heap = private_start(ARGS("--size", "16M", "--backing-dir", directory), 0);
	const char *socket = slub_socket_path(heap);
	const char *log = text_format("%s/log", dirname(text_format("%s", socket)));
	AUTO_CLOSE int kept_log = must(open(log, O_RDONLY | O_CLOEXEC));
	pid_t daemon = private_daemon(socket, 0);

	must(kill(daemon, SIGSTOP));
	slub_disconnect(heap);
	process_kill(daemon);
	await_no_trace(place);
	assert_int_equal(log_count(text_format("/proc/self/fd/%d", kept_log), "listening on"), 2);
}

static void start_on_directory(void *directory)
{
	note_check(slub_socket_path(private_start(ARGS("--backing-dir", directory), 0)));
}

/* The test's lock stands for a daemon that is still writing its heap to a disk. It lasts longer
 * than the refusal takes that a heap in use gets. */
static void test_a_stored_heap_is_awaited_only_while_nobody_uses_it(void)
{
	const char *place = place_new();
	const char *directory = temp_memory_dir();
	const char *const *options = ARGS("--size", "16M", "--backing-dir", directory);
	AUTO_CLOSE int lock = must(open(directory, O_RDONLY | O_CLOEXEC));
	slub_heap *heap = private_start(options, 0);
	int64_t began = clock_now();

	assert_fails(slub_start(options, 0), EBUSY, "another slubd is using the heap");

	int64_t refusal_time = clock_now() - began;

	note_write(heap);
	slub_disconnect(heap);
	await_no_trace(place);
	must(flock(lock, LOCK_EX));

	pid_t next = child_start(start_on_directory, (void *)directory);

	pause_for(refusal_time * 9 / 8);
	must(flock(lock, LOCK_UN));
	child_join(next);
	await_no_trace(place);
}

/* The account may have no way to the build's directory, so it runs slubd through a descriptor. */
static void fill_as_first_process(void)
{
	int program = must(open(test_variable("SLUBD"), O_PATH));
	size_t count;

	must(dup2(program, STDIN_FILENO));
	must(mount("proc", "/proc", "proc", 0, NULL));
	must(mount("tmpfs", "/dev/shm", "tmpfs", 0, "size=64M"));
	must(mount("tmpfs", "/tmp", "tmpfs", MS_RDONLY, NULL));
	must(setgroups(0, NULL));
	must(setgid(NOBODY));
	must(setuid(NOBODY));
	must(prctl(PR_SET_DUMPABLE, 1));
	must(setenv("SLUBD", "/proc/1/fd/0", true));

	slub_heap *heap = private_start(NULL, 0);

	assert_contains(slub_socket_path(heap), "/dev/shm/");
	process_kill(private_daemon(slub_socket_path(heap), 0));
	chain_fill(heap, NULL, MIB, &count);
	assert_in_range(count, 65, 192);
	slub_disconnect(heap);
	wait_until(!directory_count_entries("/dev/shm"));
}

static void container_run(void *cgroup)
{
	int status;

	cgroup_enter(cgroup, 0);
	must(unshare(CLONE_NEWPID | CLONE_NEWNS));
	must(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL));
	if (!must(fork())) {
		fill_as_first_process();
		_exit(EXIT_SUCCESS);
	}
	must(wait(&status));
	_exit(status != 0);
}

static void test_it_works_as_an_unprivileged_first_process_of_a_small_container(void)
{
	/* This skips the test where namespaces cannot be made. */
	mount_new("tmpfs", NULL);
	variable_set("TMPDIR", NULL);
	variable_set("XDG_RUNTIME_DIR", NULL);
	child_run(container_run, (void *)cgroup_with_memory(256 * MIB));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_daemon_and_keeper_replace_each_other),
		TEST(test_the_heap_outlives_a_kill_at_any_moment_of_a_restart),
		TEST(test_the_first_daemon_may_be_killed_at_any_system_call_of_its_life),
		TEST(test_a_starter_may_be_killed_at_any_moment),
		TEST(test_either_process_may_be_killed_as_the_heap_ends),
		TEST(test_the_next_daemon_removes_only_what_was_abandoned),
		TEST(test_a_shortage_of_descriptors_leaves_nothing),
		TEST(test_failed_restarts_slow_down),
		TEST(test_a_restart_has_the_configuration_that_was_last_read),
		TEST(test_what_a_cleaner_of_tmp_removes_is_made_again),
		TEST(test_a_link_in_place_of_the_home_is_not_followed),
		TEST(test_a_stored_heap_stays_locked_while_its_daemon_is_away),
		TEST(test_a_stored_heap_is_closed_though_its_daemon_died_before_the_last_handle),
		TEST(test_a_stored_heap_is_awaited_only_while_nobody_uses_it),
		TEST(test_it_works_as_an_unprivileged_first_process_of_a_small_container),
	};

	if (argc > 1 && strcmp(argv[1], "--private") == 0)
		return daemon_impersonate(argv);
	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
