/* Running tests: CMocka, what is undone after each test, and waiting for conditions. */
#pragma once

#include "base/clock.h"
#include "base/macros.h"

#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>
#include <string.h>

/* fail() stays that of base/failure.h. Tests use fail_msg(). */
#pragma push_macro("fail")
#undef fail
#include <cmocka.h>
#undef fail
#undef fail_msg
#pragma pop_macro("fail")

#define fail_msg(...) runner_fail(__FILE__, __LINE__, __VA_ARGS__)
#define skip_because(reason) runner_skip(__FILE__, __LINE__, reason)

/* The analyser cannot tell that CMocka's assertions do not return. */
#ifdef __clang_analyzer__
#undef assert_true
#undef assert_non_null
#define assert_true(condition) ((condition) ? (void)0 : abort())
#define assert_non_null(pointer) assert_true(pointer)
#endif

/* For a system call: fails with errno's text if the result is negative, and else yields it. */
#define must(call) ({ (__typeof__(call))runner_must(__FILE__, __LINE__, #call, call); })

#define assert_contains(text, part) runner_assert_contains(__FILE__, __LINE__, text, part)

/* Long enough for a sanitized build on a busy machine. Only a failing test waits it out. */
#define PATIENCE (30 * SECOND)

/* What wait_until() and the daemon's clients allow: PATIENCE, or several times that if
 * $TEST_EMULATED is set. */
extern int64_t runner_patience;

#define wait_until(condition)                                           \
	do {                                                            \
		int64_t wait_start = clock_now();                       \
		while (!(condition))                                    \
			if (!runner_pause(wait_start))                  \
				fail_msg("never true: %s", #condition); \
	} while (0)

/* An entry of a CMocka table, for a `void function(void)`. */
#define TEST(function)                                                                         \
	{                                                                                      \
		.name = #function, .test_func = runner_call, .teardown_func = runner_teardown, \
		.initial_state = (function),                                                   \
	}

/* First in main(). A first argument of --no-rseq makes the program execute itself again without
 * rseq, and is then removed. Daemons and commands have rseq all the same. */
void support_init(int *argc, char **argv);

/* Runs the tests whose names match `pattern`, or all for NULL, and fails if none does.
 * Without this call, as in a program
 * that is not a table of tests, a failed assertion prints its message and aborts. */
#define support_run(pattern, tests) \
	(runner_prepare(pattern), runner_verdict(cmocka_run_group_tests(tests, NULL, NULL)))

/* Calls `undo` when the test ends, the latest first. It may assert only if test_has_passed(). */
void defer(void (*undo)(void *context), void *context);
void defer_cancel(void (*undo)(void *context), void *context);
bool test_has_passed(void);

/* Ends a passing test: runs what was deferred. TEST() does this by itself. */
void support_finish(void);

/* For the macros above and the rest of the harness. */
PRINTF_LIKE(3) _Noreturn void runner_fail(const char *file, int line, const char *format, ...);
_Noreturn void runner_skip(const char *file, int line, const char *reason);
void runner_assert_contains(const char *file, int line, const char *text, const char *part);
bool runner_pause(int64_t start);
void runner_prepare(const char *pattern);
int runner_verdict(int failures);
void runner_call(void **state);
int runner_teardown(void **state);
void runner_enter_child(void);

static inline int64_t runner_must(const char *file, int line, const char *call, int64_t result)
{
	if (result < 0)
		runner_fail(file, line, "%s: %m", call);
	return result;
}
