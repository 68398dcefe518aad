/* Reads and formats sizes in the way that people write them. */
#pragma once

#include <stdint.h>

struct size_text {
	char text[24];
};

/* Reads "4096", "512M", "4 GiB", "4g" or "1.5G"; every unit is a power of 1,024.
 * Returns -EINVAL for anything else and -ERANGE above 2^63. */
int size_parse(const char *text, uint64_t *bytes);

/* Returns text such as "4 GiB", "1.5 MiB" or "100 B", rounded down. */
struct size_text size_format(uint64_t bytes);
