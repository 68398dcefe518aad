#include "daemon/report/text.h"

#include <inttypes.h>
#include <string.h>

struct column column_of(const char *name)
{
	struct column column;

	if (!escape(column.text, sizeof(column.text), name, strlen(name), " "))
		return (struct column){ "-" };
	return column;
}

const char *plural(uint64_t count)
{
	return count == 1 ? "" : "s";
}

void cursor_write(FILE *out, uint64_t next)
{
	if (next)
		fprintf(out, "more: cursor=%" PRIu64 "\n", next);
}
