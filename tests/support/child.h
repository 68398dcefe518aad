/* Child processes. They die with the test, and their failures fail it. */
#pragma once

#include <signal.h>
#include <stdbool.h>
#include <stddef.h>
#include <sys/types.h>

/* A list of arguments, which ends with NULL. Where a function takes one, NULL is the empty list. */
#define ARGS(...) ((const char *const[]){ __VA_ARGS__, NULL })

/* As fork(). In the child, on any thread, a failed assertion prints its message and aborts. The
 * child ends with _exit(). One that is left when the test ends is killed as by child_kill(). */
pid_t child_fork(void);

/* A child that calls `body` and exits with 0. */
pid_t child_start(void (*body)(void *context), void *context);

/* child_start(), then child_join(). */
void child_run(void (*body)(void *context), void *context);

/* This program again, with or without rseq; main() finds `arguments` after support_init(). */
pid_t child_start_self(bool with_rseq, const char *const *arguments);

/* The end of the test no longer kills it; the end of the program still does. */
void child_disown(pid_t child);

/* Waits for the end, and returns the exit code, or 128 plus the signal. */
int child_wait(pid_t child);

/* Waits, and asserts an exit with 0. */
void child_join(pid_t child);

/* Sends SIGKILL and waits. Asserts that the child had not failed before. */
void child_kill(pid_t child);

/* Sends SIGSTOP, and returns once every thread has stopped. */
void child_stop(pid_t child);
void child_continue(pid_t child);

/* Leaves the child to be waited for. */
bool child_has_ended(pid_t child);

/* For a child that has done its part and is there to be killed. */
_Noreturn void child_idle(void);

/* Zeroed memory that is shared with the children forked from now on. */
void *shared_new(size_t size);

/* The same in a file, which is created if need be, for children that execute a program. */
void *shared_open(const char *path, size_t size);

/* Calls `undo` in a process of its own when this one ends, even by SIGKILL, or at janitor_finish().
 * For changes to the machine. `undo` sees memory as it was at janitor_start(). */
pid_t janitor_start(void (*undo)(void *context), void *context);
void janitor_finish(pid_t janitor);
