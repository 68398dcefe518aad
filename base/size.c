#include "base/size.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

static const char units[] = "KMGTP";

static int unit_shift(const char *unit)
{
	if (!*unit || strcasecmp(unit, "b") == 0)
		return 0;

	const char *known = strchr(units, toupper((unsigned char)*unit));
	const char *rest = unit + (tolower((unsigned char)unit[1]) == 'i' ? 2 : 1);

	if (!known || (*rest && strcasecmp(rest, "b") != 0))
		return -EINVAL;
	return 10 * (int)(known - units + 1);
}

int size_parse(const char *text, uint64_t *bytes)
{
	size_t whole = strspn(text, "0123456789");
	size_t decimals = text[whole] == '.' ? strspn(text + whole + 1, "0123456789") : 0;
	const char *end = text + whole + (decimals ? decimals + 1 : 0);
	int shift = unit_shift(end + strspn(end, " \t"));
	unsigned __int128 value = 0;

	/* "1.024" could be a thousand and twenty-four, so a fraction needs a unit. */
	if (!whole || shift < 0 || decimals > 2 || (decimals && !shift))
		return -EINVAL;
	for (const char *digit = text; digit < end; digit++) {
		if (*digit != '.')
			value = value * 10 + (unsigned)(*digit - '0');
		if (value > INT64_MAX)
			return -ERANGE;
	}
	value <<= shift;
	while (decimals--)
		value /= 10;
	if (value > INT64_MAX)
		return -ERANGE;
	*bytes = (uint64_t)value;
	return 0;
}

struct size_text size_format(uint64_t bytes)
{
	struct size_text out;
	unsigned unit = 0;

	while (unit < strlen(units) && bytes >> (10 * (unit + 1)))
		unit++;

	uint64_t whole = bytes >> (10 * unit);
	unsigned tenth = (unsigned)((bytes - (whole << (10 * unit))) * 10 >> (10 * unit));

	if (!unit)
		snprintf(out.text, sizeof(out.text), "%u B", (unsigned)whole);
	else if (tenth)
		snprintf(out.text, sizeof(out.text), "%u.%u %ciB", (unsigned)whole, tenth % 10,
			 units[unit - 1]);
	else
		snprintf(out.text, sizeof(out.text), "%u %ciB", (unsigned)whole, units[unit - 1]);
	return out;
}
