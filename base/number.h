/* Reads numbers, durations, percentages and choices as people type them. For sizes, see size.h. */
#pragma once

#include <stdint.h>

/* These read all of `text`, which has no sign or space. They return -EINVAL if it is no number, and
 * -ERANGE if it is above `most`; `*number` is then unchanged. */
int number_parse(const char *text, uint64_t most, uint64_t *number);
/* Also takes hexadecimal digits after "0x". */
int number_parse_hex_too(const char *text, uint64_t most, uint64_t *number);

/* Reads seconds such as "10" or "0.5". Only a zero gives 0 nanoseconds. */
int duration_parse(const char *text, int64_t most, int64_t *nanoseconds);
/* Reads "12.5" or "12.5 %" as that share of `whole`. A share between 0 and 1 is -ERANGE. */
int percentage_parse(const char *text, uint64_t whole, uint64_t *share);

/* Returns the index of `text` in `choices`, ignoring case, or -1. `choices` ends with NULL. */
int choice_find(const char *text, const char *const *choices);
#define CHOICES(...) ((const char *const[]){ __VA_ARGS__, NULL })
