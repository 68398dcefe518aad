/* Whole numbers as people type them. */
#pragma once

#include <stdint.h>

/* These read all of `text`, which has no sign or space. They return -EINVAL if it is no number, and
 * -ERANGE if it is above `most`; `*number` is then unchanged. */
int number_parse(const char *text, uint64_t most, uint64_t *number);
/* Also takes hexadecimal digits after "0x". */
int number_parse_hex_too(const char *text, uint64_t most, uint64_t *number);
