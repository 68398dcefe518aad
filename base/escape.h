/* Makes any bytes safe for a log line, a terminal or a JSON string. */
#pragma once

#include <stddef.h>

/* The escaped form of `length` bytes needs at most this much room, with its NUL. */
#define ESCAPED_SIZE(length) (4 * (size_t)(length) + 1)

/* Returns the length of the first character if it is safe to print, and otherwise 0. These are not
 * safe: invalid UTF-8, control characters, those that break or reorder a line, and the ASCII
 * characters in `also`. `length` must not be 0. */
size_t escape_plain_length(const char *bytes, size_t length, const char *also);

/* Copies the safe characters, and writes \xNN for every other byte. Stops before the first
 * character that does not fit. Ends `out` with NUL and returns its length. `size` must not be 0. */
size_t escape(char *out, size_t size, const char *bytes, size_t length, const char *also);
