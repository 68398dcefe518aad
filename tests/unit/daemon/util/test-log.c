#include "daemon/util/log.h"
#include "tests/support/wire.h"

#include <fcntl.h>
#include <limits.h>
#include <pthread.h>

enum {
	THREADS = 4,
	LINES = 500,
};

/* What `body` writes to standard error, for free(). */
static char *logged_by(void (*body)(void))
{
	const char *path = text_format("%s/log", temp_dir());
	pid_t child = child_fork();

	if (!child) {
		must(dup2(must(open(path, O_WRONLY | O_CREAT | O_APPEND, 0600)), STDERR_FILENO));
		body();
		_exit(EXIT_SUCCESS);
	}
	child_join(child);
	return file_read(path);
}

static void log_each_level(void)
{
	errno = ENOENT;
	log_info("%d nodes", 2);
	log_warning("cannot open: %m");
	log_error("bad name '%s'", "é\nslubd: \x1b[1m\xff");
}

static void test_log_writes_one_escaped_line_a_call(void)
{
	AUTO_FREE char *log = logged_by(log_each_level);

	assert_string_equal(log, "slubd: 2 nodes\n"
				 "slubd: warning: cannot open: No such file or directory\n"
				 "slubd: error: bad name 'é\\x0aslubd: \\x1b[1m\\xff'\n");
}

static void log_too_much(void)
{
	log_info("%*s", 3 * PIPE_BUF, "");
}

static void test_log_cuts_a_long_line_and_ends_it(void)
{
	AUTO_FREE char *log = logged_by(log_too_much);

	assert_int_equal(strlen(log), PIPE_BUF);
	assert_int_equal(log[PIPE_BUF - 1], '\n');
}

static void log_to_nowhere(void)
{
	close(STDERR_FILENO);
	errno = ENOSPC;
	log_error("lost");
	assert_int_equal(errno, ENOSPC);
}

static void test_log_keeps_errno_when_it_cannot_write(void)
{
	free(logged_by(log_to_nowhere));
}

static void *log_many(void *context)
{
	for (int line = 0; line < LINES; line++)
		log_info("%s and %s", "this", "that");
	return context;
}

static void log_from_threads(void)
{
	pthread_t threads[THREADS];

	for (size_t at = 0; at < THREADS; at++)
		assert_int_equal(pthread_create(&threads[at], NULL, log_many, NULL), 0);
	for (size_t at = 0; at < THREADS; at++)
		pthread_join(threads[at], NULL);
}

static void test_log_never_mixes_the_lines_of_threads(void)
{
	static const char line[] = "slubd: this and that\n";
	AUTO_FREE char *log = logged_by(log_from_threads);

	assert_int_equal(strlen(log), strlen(line) * THREADS * LINES);
	for (const char *at = log; *at; at += strlen(line))
		assert_memory_equal(at, line, strlen(line));
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(test_log_writes_one_escaped_line_a_call),
		TEST(test_log_cuts_a_long_line_and_ends_it),
		TEST(test_log_keeps_errno_when_it_cannot_write),
		TEST(test_log_never_mixes_the_lines_of_threads),
	};

	support_init(&argc, argv);
	return support_run(argv[1], tests);
}
