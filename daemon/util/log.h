/* The daemon's log: one line a call, on standard error, from any thread. Control characters and
 * invalid UTF-8 are escaped, so arguments may be users' text. After log_start(), no reader can
 * hold up a caller: lines that the log does not take are dropped and counted. */
#pragma once

#include "base/macros.h"

#include <stdbool.h>
#include <syslog.h>

/* Starts the thread that writes the lines. exit() gives it a moment to finish. */
void log_start(void);

/* Empties standard error, a file that is open for appending, whenever it has reached `bytes`. */
void log_limit(uint64_t bytes);

/* Counts the lines that were lost, because the log was stalled or could not be written. */
uint64_t log_dropped(void);

/* Returns true at most once a minute. Use it for lines that peers can cause, so that they cannot
 * flood the log. `*next` starts as 0. */
bool log_is_due(int64_t *next);

PRINTF_LIKE(2) void log_line(int priority, const char *format, ...);

#define log_info(...) log_line(LOG_INFO, __VA_ARGS__)
#define log_warning(...) log_line(LOG_WARNING, __VA_ARGS__)
#define log_error(...) log_line(LOG_ERR, __VA_ARGS__)
