#include "base/number.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

static int digits_parse(const char *text, int base, uint64_t most, uint64_t *number)
{
	if (!*text || text[strspn(text, base == 16 ? "0123456789abcdefABCDEF" : "0123456789")])
		return -EINVAL;
	errno = 0;

	uint64_t value = strtoull(text, NULL, base);

	if (errno || value > most)
		return -ERANGE;
	*number = value;
	return 0;
}

int number_parse(const char *text, uint64_t most, uint64_t *number)
{
	return digits_parse(text, 10, most, number);
}

int number_parse_hex_too(const char *text, uint64_t most, uint64_t *number)
{
	return strncasecmp(text, "0x", 2) == 0 ? digits_parse(text + 2, 16, most, number)
					       : digits_parse(text, 10, most, number);
}
