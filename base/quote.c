#include "base/quote.h"

#include "base/macros.h"

#include <string.h>

static const char *const quotes[] = { "\"", "'", "`", "‘", "’", "‚", "“", "”", "„", "«", "»" };

size_t quote_length(const char *text)
{
	for (size_t at = 0; at < ARRAY_SIZE(quotes); at++)
		if (strncmp(text, quotes[at], strlen(quotes[at])) == 0)
			return strlen(quotes[at]);
	return 0;
}

bool quote_ends(const char *text)
{
	size_t length = strlen(text);

	for (size_t size = 1; size <= MIN(length, strlen("”")); size++)
		if (quote_length(text + length - size) == size)
			return true;
	return false;
}

bool quotes_enclose(const char *text)
{
	return quote_length(text) && quote_ends(text + quote_length(text));
}
