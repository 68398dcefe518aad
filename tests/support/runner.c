#include "tests/support/runner.h"

#include "tests/support/system.h"

#include <err.h>
#include <signal.h>
#include <stdio.h>

#define NO_RSEQ_TUNABLE "glibc.pthread.rseq=0"
#define UBSAN_OPTIONS "halt_on_error=1:print_stacktrace=1"

struct deferred {
	void (*undo)(void *context);
	void *context;
	struct deferred *earlier;
};

int64_t runner_patience = PATIENCE;

static struct deferred *latest;
static bool passed;
static bool ran_a_case;

/* UBSan would otherwise report, carry on and exit with 0. */
const char *__ubsan_default_options(void) /* NOLINT: the sanitizer's name */
{
	return UBSAN_OPTIONS;
}

static void leave_rseq(char **argv)
{
	const char *tunables = getenv("GLIBC_TUNABLES");

	if (tunables && !strcmp(tunables, NO_RSEQ_TUNABLE))
		errx(EXIT_FAILURE, "glibc ignores %s", NO_RSEQ_TUNABLE);
	setenv("GLIBC_TUNABLES", NO_RSEQ_TUNABLE, 1);
	execv(own_program(), argv);
	err(EXIT_FAILURE, "cannot execute %s again", argv[0]);
}

void support_init(int *argc, char **argv)
{
	if (*argc > 1 && !strcmp(argv[1], "--no-rseq")) {
		if (have_rseq())
			leave_rseq(argv);
		unsetenv("GLIBC_TUNABLES");
		--*argc;
		memmove(&argv[1], &argv[2], (size_t)*argc * sizeof(*argv));
	}
	if (getenv("TEST_EMULATED"))
		runner_patience = 8 * PATIENCE;
	setenv("UBSAN_OPTIONS", UBSAN_OPTIONS, 0);
	setenv("CMOCKA_TEST_ABORT", "1", 1);
	setvbuf(stdout, NULL, _IOLBF, 0);
}

void runner_prepare(const char *pattern)
{
	unsetenv("CMOCKA_TEST_ABORT");
	if (pattern)
		cmocka_set_test_filter(pattern);
}

int runner_verdict(int failures)
{
	if (!ran_a_case)
		warnx("no case was run");
	return failures ?: !ran_a_case;
}

/* The parent's list stays reachable for LeakSanitizer, in case the child calls exit(). */
static void *volatile inherited;

/* A child must not jump back into its copy of CMocka's loop, nor undo what its parent made. */
void runner_enter_child(void)
{
	static const int caught[] = { SIGFPE, SIGILL, SIGSEGV, SIGBUS, SIGSYS };

	for (size_t i = 0; i < ARRAY_SIZE(caught); i++)
		signal(caught[i], SIG_DFL);
	setenv("CMOCKA_TEST_ABORT", "1", 1);
	inherited = latest;
	latest = NULL;
}

void defer(void (*undo)(void *context), void *context)
{
	struct deferred *entry = malloc(sizeof(*entry));

	assert_non_null(entry);
	*entry = (struct deferred){ undo, context, latest };
	latest = entry;
}

void defer_cancel(void (*undo)(void *context), void *context)
{
	for (struct deferred **link = &latest; *link; link = &(*link)->earlier) {
		struct deferred *entry = *link;

		if (entry->undo == undo && entry->context == context) {
			*link = entry->earlier;
			free(entry);
			return;
		}
	}
}

static void undo_all(bool has_passed)
{
	passed = has_passed;
	while (latest) {
		struct deferred entry = *latest;

		free(latest);
		latest = entry.earlier;
		entry.undo(entry.context);
	}
	passed = false;
	cpu_unpin();
}

bool test_has_passed(void)
{
	return passed;
}

void support_finish(void)
{
	undo_all(true);
}

void runner_call(void **state)
{
	void (*test)(void) = *state;

	test();
	support_finish();
}

int runner_teardown(void **state)
{
	(void)state;
	ran_a_case = true;
	undo_all(false);
	return 0;
}

void runner_fail(const char *file, int line, const char *format, ...)
{
	char text[8192];
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(text, sizeof(text), format, arguments);
	va_end(arguments);
	fprintf(stderr, "%s:%d: %s\n", file, line, text);
	_fail(file, line);
	abort();
}

void runner_skip(const char *file, int line, const char *reason)
{
	print_message("skipped: %s\n", reason);
	_skip(file, line);
	abort();
}

void runner_assert_contains(const char *file, int line, const char *text, const char *part)
{
	if (!text || !strstr(text, part))
		runner_fail(file, line, "\"%s\" is not in \"%s\"", part, text ? text : "(null)");
}

/* Sleeps for a fraction of the time waited so far: short waits end soon, long ones cost little. */
bool runner_pause(int64_t start)
{
	int64_t waited = clock_now() - start;
	struct timespec pause =
		clock_timespec(MIN(20 * MICROSECOND + waited / 8, 20 * MILLISECOND));

	nanosleep(&pause, NULL);
	return waited < runner_patience;
}
