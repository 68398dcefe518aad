/* Makes any bytes safe for a log line, a terminal or a JSON string. */
#pragma once

#include <stddef.h>

/* Room for the escaped form of `length` bytes, with its NUL. */
#define ESCAPED_SIZE(length) (4 * (size_t)(length) + 1)

/* Copies valid UTF-8, and writes \xNN for each byte of anything else, of a control character, of
 * one that breaks or reorders a line, and of the ASCII characters in `also`. Stops before the first
 * character that does not fit. Ends `out` with NUL and returns its length; `size` is not 0. */
size_t escape(char *out, size_t size, const char *bytes, size_t length, const char *also);
