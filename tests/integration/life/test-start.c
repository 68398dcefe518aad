/* slub_start() as its caller sees it: the program, options, places, and what stays undisturbed. */
#include "tests/integration/life/private.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <libgen.h>
#include <pthread.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>

enum {
	STRANGER = 65534,
};

static const char *beside_socket(slub_heap *heap, const char *name)
{
	return text_format("%s/%s", dirname(text_format("%s", slub_socket_path(heap))), name);
}

static void assert_file_has(const char *path, const char *part)
{
	AUTO_FREE char *text = file_read(path);

	assert_contains(text, part);
}

static const char *script_new(const char *directory, const char *body)
{
	const char *path = text_format("%s/slubd", directory);

	file_write(path, "#!/bin/sh\n%s\n", body);
	must(chmod(path, 0755));
	return path;
}

static void test_others_join_and_the_last_handle_ends_it(void)
{
	const char *place = place_new();
	slub_heap *heap = private_start(ARGS("--size", "32M"), SLUB_SAME_ADDRESS);
	const char *socket = text_format("%s", slub_socket_path(heap));
	slub_heap *joined = got(slub_connect(socket, 0));

	assert_file_has(beside_socket(heap, "log"), "new heap of 32 MiB");
	assert_fails(slub_connect(socket, SLUB_SAME_ADDRESS), EADDRINUSE, "");
	note_write(heap);
	slub_disconnect(heap);
	note_check(socket);
	assert_int_equal(place_count_processes(place), 2);
	slub_disconnect(joined);
}

static void test_what_is_meant_for_other_daemons_is_ignored(void)
{
	struct slubd *other = slubd_start(ARGS("--size", "16M"));
	const char *config = text_format("%s/slubd.conf", other->directory);
	slub_heap *others = client_new(other);

	place_new();
	file_write(config, "this is no setting\n");
	variable_set("SLUBD_CONFIG", config);
	variable_set("SLUB_SOCKET", other->socket);
	variable_set("NOTIFY_SOCKET", text_format("%s/notify", other->directory));

	slub_heap *heap = private_start(NULL, 0);

	note_write(heap);
	assert_fails(slub_lookup(others, "note"), ENOENT, "");
	assert_string_equal(slub_socket_path(others), other->socket);
	slub_disconnect(heap);
}

static void test_a_refusal_has_the_daemons_words_and_leaves_nothing(void)
{
	const char *place = place_new();
	const char *config = text_format("%s/slubd.conf", temp_dir());

	file_write(config, "socket = %s/control\n", place);
	assert_fails(slub_start(ARGS("--sise", "1G"), 0), EINVAL, "unknown option '--sise'");
	assert_fails(slub_start(ARGS("--size", "big"), 0), EINVAL, "--size takes");
	assert_fails(slub_start(ARGS("--socket", "mine"), 0), EINVAL, "slub_socket_path()");
	assert_fails(slub_start(ARGS("--config", config), 0), EINVAL, "slubd.conf:1: a private");
	assert_fails(slub_start(ARGS("--help"), 0), EINVAL, "--help serves no heap");
	assert_fails(slub_start(ARGS("--destroy"), 0), EINVAL, "--destroy serves no heap");
	assert_fails(slub_start(ARGS("--backing-dir", text_format("%s/no/heap", place)), 0), ENOENT,
		     "cannot create the directory");
	assert_fails(slub_start(NULL, SLUB_ZERO), EINVAL, "flag");
	assert_fails(slub_socket_path(NULL), EINVAL, "NULL");
	assert_int_equal(directory_count_entries(place), 0);
}

static void test_a_program_that_does_not_serve_is_named(void)
{
	const char *directory = temp_dir();

	variable_set("SLUBD", text_format("%s/slubd", directory));
	assert_fails(slub_start(NULL, 0), ENOENT, text_format("cannot run %s/slubd", directory));
	script_new(directory, "echo noise; printf 'no ' >&2; echo library >&2");
	assert_fails(slub_start(NULL, 0), ECHILD, "ended before it served a heap: no library");
	must(chmod(test_variable("SLUBD"), 0644));
	assert_fails(slub_start(NULL, 0), EACCES, "Permission denied");
}

static void test_the_librarys_own_program_comes_before_the_path(void)
{
	const char *directory = temp_dir();

	place_new();
	script_new(directory, "exit 1");
	variable_set("PATH", directory);
	variable_set("SLUBD", NULL);
	slub_disconnect(private_start(NULL, 0));
}

/* Starts a heap through a copy of the library, and returns whether that ran `program`. */
static bool copy_runs(void *library, const char *program)
{
	__typeof__(slub_start) *start = dlsym(library, "slub_start");
	const char *mark = text_format("%s.ran", program);

	/* Every slubd refuses this, whichever is found. */
	assert_null(start(ARGS("--help"), 0));
	return unlink(mark) == 0;
}

static void near_program_try(void *prefix)
{
	const char *copy = text_format("%s/client/libslub.so", (char *)prefix);
	const char *directory = text_format("%s/daemon", (char *)prefix);

	must(mkdir(dirname(text_format("%s", copy)), 0755));
	must(mkdir(directory, 0755));
	command_run(ARGS("cp"), ARGS(test_variable("LIBSLUB"), copy));

	const char *program = script_new(directory, ": >\"$0.ran\"");
	void *library = dlopen(copy, RTLD_NOW);

	assert_non_null(library);
	assert_true(copy_runs(library, program));
	must(chown(program, STRANGER, STRANGER));
	assert_false(copy_runs(library, program));
	must(chown(program, 0, 0));
	must(chown(directory, STRANGER, STRANGER));
	assert_false(copy_runs(library, program));
	must(chown(copy, STRANGER, STRANGER));
	assert_true(copy_runs(library, program));
}

static void test_a_strangers_program_near_the_library_is_not_run(void)
{
	if (geteuid())
		skip_because("giving a file to another account needs root");
	variable_set("SLUBD", NULL);
	child_run(near_program_try, (void *)temp_dir());
}

static void assert_socket_is_in(const char *directory)
{
	slub_heap *heap = private_start(NULL, 0);

	assert_contains(slub_socket_path(heap), text_format("%s/slubd-private-", directory));
	slub_disconnect(heap);
	wait_until(!directory_count_entries(directory));
}

static void places_try(void *unused)
{
	const char *runtime = temp_dir();
	const char *parent = temp_dir();
	const char *odd = text_format("%s/'a b'\n%%s", parent);
	const char *lengthy = text_format("%s/%0100d", parent, 0);

	(void)unused;
	must(mkdir(odd, 0700));
	must(mkdir(lengthy, 0700));
	must(chdir(parent));
	variable_set("XDG_RUNTIME_DIR", runtime);
	variable_set("TMPDIR", strrchr(odd, '/') + 1);
	assert_socket_is_in(odd);
	variable_set("TMPDIR", lengthy);
	assert_socket_is_in(runtime);
	variable_set("TMPDIR", "absent");
	assert_socket_is_in(runtime);
}

static void test_an_unfit_place_gives_way_to_the_next(void)
{
	child_run(places_try, NULL);
}

static void connect_from_deep_directory(void *context)
{
	const struct slubd *slubd = context;
	const char *deep = text_format("%s/%0120d", slubd->directory, 0);
	const char *relative = text_format("../%s", strrchr(slubd->socket, '/') + 1);

	must(chdir(slubd->directory));
	assert_string_equal(slub_socket_path(got(slub_connect(relative + 3, 0))), slubd->socket);
	must(mkdir(deep, 0700));
	must(chdir(deep));
	assert_string_equal(slub_socket_path(got(slub_connect(relative, 0))),
			    text_format("%s/%s", deep, relative));
}

static void test_any_handles_path_is_absolute(void)
{
	child_run(connect_from_deep_directory, slubd_start(ARGS("--size", "16M")));
}

static void start_among_children(void *is_subreaper)
{
	sigset_t blocked, now;
	int role;

	sigemptyset(&blocked);
	sigaddset(&blocked, SIGCHLD);
	must(sigprocmask(SIG_SETMASK, &blocked, NULL));
	must(prctl(PR_SET_CHILD_SUBREAPER, is_subreaper != NULL));

	slub_heap *heap = private_start(NULL, 0);
	pid_t daemon = private_daemon(slub_socket_path(heap), 0);

	process_kill(daemon);
	private_daemon(slub_socket_path(heap), daemon);
	assert_true(waitpid(-1, NULL, WNOHANG | __WALL) < 0 && errno == ECHILD);
	must(sigpending(&now));
	assert_false(sigismember(&now, SIGCHLD));
	must(sigprocmask(SIG_SETMASK, NULL, &now));
	assert_true(sigismember(&now, SIGCHLD) && !sigismember(&now, SIGINT));
	must(prctl(PR_GET_CHILD_SUBREAPER, &role));
	assert_int_equal(role, is_subreaper != NULL);
}

static void test_the_caller_gets_no_child_even_as_a_subreaper(void)
{
	place_new();
	child_run(start_among_children, NULL);
	child_run(start_among_children, "yes");
}

static void start_in_odd_process(void *unused)
{
	int ends[2];
	int streams[3];

	(void)unused;
	must(pipe2(ends, O_NONBLOCK));
	signal(SIGCHLD, SIG_IGN);
	signal(SIGUSR1, SIG_IGN);
	umask(0777);
	for (int fd = 0; fd < 3; fd++) {
		streams[fd] = fcntl(fd, F_DUPFD_CLOEXEC, 3);
		close(fd);
	}

	slub_heap *heap = slub_start(NULL, 0);
	int lowest[] = { dup(streams[1]), dup(streams[1]), dup(streams[2]) };

	assert_memory_equal(lowest, ((int[]){ 0, 1, 2 }), sizeof(lowest));

	pid_t daemon = private_daemon(slub_socket_path(got(heap)), 0);

	close(ends[1]);
	assert_int_equal(read(ends[0], &(char){ 0 }, 1), 0);
	assert_int_not_equal(getsid(daemon), getsid(0));
	assert_int_equal(directory_count_entries(text_format("/proc/%d/cwd", daemon)),
			 directory_count_entries("/"));
	must(kill(daemon, SIGUSR1));
	wait_until(process_has_ended(daemon));
}

static void test_the_daemon_inherits_no_descriptor_session_or_signal_action(void)
{
	place_new();
	child_run(start_in_odd_process, NULL);
}

static void *thread_start_heap(void *unused)
{
	(void)unused;
	return slub_start(NULL, 0);
}

static void test_threads_start_heaps_that_outlive_them(void)
{
	const char *place = place_new();
	pthread_t threads[4];
	void *heaps[ARRAY_SIZE(threads)];

	for (size_t at = 0; at < ARRAY_SIZE(threads); at++)
		assert_int_equal(pthread_create(&threads[at], NULL, thread_start_heap, NULL), 0);
	for (size_t at = 0; at < ARRAY_SIZE(threads); at++)
		pthread_join(threads[at], &heaps[at]);
	for (size_t at = 0; at < ARRAY_SIZE(threads); at++) {
		wait_until(directory_count_entries(place) == ARRAY_SIZE(threads) - at);
		note_write(got(heaps[at]));
		slub_disconnect(heaps[at]);
	}
}

static void test_a_forked_child_has_a_handle_before_its_first_call(void)
{
	const char *place = place_new();
	slub_heap *heap = private_start(NULL, 0);
	const char *socket = text_format("%s", slub_socket_path(heap));
	pid_t daemon = private_daemon(socket, 0);

	note_write(heap);

	pid_t child = child_fork();

	if (!child)
		child_idle();
	slub_disconnect(heap);
	/* The next daemon looks for handles before it answers anyone. */
	process_kill(daemon);
	note_check(socket);
	note_check(socket);
	assert_int_equal(directory_count_entries(place), 1);
	child_kill(child);
}

static void test_a_signal_to_stop_is_ignored_and_a_full_log_emptied(void)
{
	place_new();

	slub_heap *heap = private_start(NULL, 0);
	const char *log = beside_socket(heap, "log");
	pid_t daemon = private_daemon(slub_socket_path(heap), 0);
	struct stat status;

	must(truncate(log, MIB));
	must(kill(daemon, SIGTERM));
	wait_until(stat(log, &status) == 0 && status.st_size && status.st_size < 1000);
	assert_file_has(log, "ignoring SIGTERM");
	assert_int_equal(private_daemon(slub_socket_path(heap), 0), daemon);
	slub_disconnect(heap);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_others_join_and_the_last_handle_ends_it),
		TEST(test_what_is_meant_for_other_daemons_is_ignored),
		TEST(test_a_refusal_has_the_daemons_words_and_leaves_nothing),
		TEST(test_a_program_that_does_not_serve_is_named),
		TEST(test_the_librarys_own_program_comes_before_the_path),
		TEST(test_a_strangers_program_near_the_library_is_not_run),
		TEST(test_an_unfit_place_gives_way_to_the_next),
		TEST(test_any_handles_path_is_absolute),
		TEST(test_the_caller_gets_no_child_even_as_a_subreaper),
		TEST(test_the_daemon_inherits_no_descriptor_session_or_signal_action),
		TEST(test_threads_start_heaps_that_outlive_them),
		TEST(test_a_forked_child_has_a_handle_before_its_first_call),
		TEST(test_a_signal_to_stop_is_ignored_and_a_full_log_emptied),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
