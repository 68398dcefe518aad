/* What a test asks of the machine: CPUs, files and its own environment. */
#pragma once

#include "base/macros.h"

#include <stdbool.h>
#include <sys/types.h>

/* Whether glibc registered rseq for this process. */
bool have_rseq(void);

/* The path of the running program. */
const char *own_program(void);

/* A variable that meson sets: SLUBD, SLUBCTL or SOURCE_DIR. */
const char *test_variable(const char *name);

/* How many CPUs the test was given. */
unsigned cpu_count(void);

/* Moves the calling thread to the `nth` of those, modulo their count, and returns the CPU's number.
 * Children inherit that, so start the daemon first. TEST() unpins the main thread at the end. */
unsigned cpu_pin(unsigned nth);
void cpu_unpin(void);

/* The whole content from the start, with a NUL after it, for free(). */
char *fd_read_all(int fd);
char *file_read(const char *path);

/* It leaves out "." and "..". */
size_t directory_count_entries(const char *path);

/* The process that listens on the Unix socket at `path`, of any length, or 0. `flags` are those of
 * socket(), such as SOCK_NONBLOCK. */
pid_t listener_find(const char *path, int flags);

/* Creates or replaces. */
PRINTF_LIKE(2) void file_write(const char *path, const char *format, ...);

/* A string that is freed when the test ends. */
PRINTF_LIKE(1) char *text_format(const char *format, ...);
