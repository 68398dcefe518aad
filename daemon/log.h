/* The daemon's log: one line a call, on standard error, from any thread. Control characters and
 * invalid UTF-8 are escaped, so arguments may be users' text. */
#pragma once

#include "base/macros.h"

#include <stdbool.h>

/* True once a minute, for what peers can cause: they must not decide how much is logged.
 * `*next` starts as 0. */
bool log_is_due(int64_t *next);

PRINTF_LIKE(1) void log_info(const char *format, ...);
PRINTF_LIKE(1) void log_warning(const char *format, ...);
PRINTF_LIKE(1) void log_error(const char *format, ...);
