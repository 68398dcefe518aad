/* Two more reports, for a slubd that is linked with --wrap=query_start: "zeros/N" is N MiB of that
 * digit, and "never" does not end. Real ones that are as long or as slow would make
 * a test depend on the machine's speed. */
#include "daemon/report/query.h"

#include <stdio.h>
#include <string.h>

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker's names */
__typeof__(query_start) __real_query_start, __wrap_query_start;

struct padding {
	struct query_request request;
	size_t length;
	struct query **queryp;
	struct reporter *reporter;
};

/* Starts the next query in the place of this one, so that the asker always has one to cancel. */
static void on_never_done(void *context, struct query_result *result)
{
	struct query_request again = { .path = { "buddyinfo", 9 },
				       .remote = true,
				       .done = on_never_done,
				       .context = context };
	const struct padding *padding = context;

	if (__real_query_start(padding->queryp, padding->reporter, &again, &result->failure))
		abort();
}

static void on_done(void *context, struct query_result *result)
{
	const struct padding *padding = context;

	free(result->text);
	result->text = calloc(1, padding->length + 1);
	if (!result->text)
		abort();
	memset(result->text, '0', padding->length);
	result->length = padding->length;
	padding->request.done(padding->request.context, result);
}

int __wrap_query_start(struct query **queryp, struct reporter *reporter,
		       const struct query_request *request, struct failure *failure)
{
	static struct padding paddings[64];
	static size_t count;
	char path[16] = "";

	snprintf(path, sizeof(path), "%.*s", (int)request->path.length, request->path.bytes);
	if (strcmp(path, "never") != 0 && strncmp(path, "zeros/", 6) != 0)
		return __real_query_start(queryp, reporter, request, failure);

	struct padding *padding = &paddings[count++ % ARRAY_SIZE(paddings)];
	struct query_request cheap = { .path = { "buddyinfo", 9 },
				       .done = *path == 'n' ? on_never_done : on_done,
				       .context = padding };

	*padding =
		(struct padding){ *request, strtoul(path + 6, NULL, 10) * MIB, queryp, reporter };
	return __real_query_start(queryp, reporter, &cheap, failure);
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
