#include "base/number.h"

#include "base/clock.h"
#include "base/macros.h"

#include <errno.h>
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

/* Returns the text after the number, or NULL if it does not start with plain decimal digits.
 * strtod() alone would also take a sign, an exponent, hexadecimal digits and "nan". */
static const char *decimal_parse(const char *text, double *number)
{
	char *end;

	*number = strtod(text, &end);
	return end != text && end == text + strspn(text, "0123456789.") ? end : NULL;
}

int duration_parse(const char *text, int64_t most, int64_t *nanoseconds)
{
	double seconds;
	const char *rest = decimal_parse(text, &seconds);

	if (!rest || *rest)
		return -EINVAL;
	if (seconds * SECOND > (double)most)
		return -ERANGE;
	*nanoseconds = MAX((int64_t)(seconds * SECOND * 2 + 1) / 2, seconds > 0);
	return 0;
}

int percentage_parse(const char *text, uint64_t whole, uint64_t *share)
{
	double percent;
	const char *rest = decimal_parse(text, &percent);
	double exact = percent * (double)whole / 100;

	rest = rest ? rest + strspn(rest, " ") : NULL;
	if (!rest || (*rest && strcmp(rest, "%") != 0))
		return -EINVAL;
	/* The bound is a little below 1, because a double holds a decimal fraction inexactly. */
	if (percent > 100 || (exact > 0 && exact < 0.999))
		return -ERANGE;
	*share = (uint64_t)(exact * 2 + 1) / 2;
	return 0;
}

int choice_find(const char *text, const char *const *choices)
{
	for (int at = 0; choices[at]; at++)
		if (strcasecmp(text, choices[at]) == 0)
			return at;
	return -1;
}
