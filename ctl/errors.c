/* slubctl errors. */
#include "ctl/command.h"
#include "ctl/query.h"

int errors_run(struct session *session, struct failure *failure)
{
	const struct arguments *arguments = &session->arguments;
	struct query query;
	uint64_t limit;

	query_init(&query, session, "errors");
	query_add(&query, "cache", arguments->options[OPTION_CACHE]);
	query_add(&query, "limit", arguments->options[OPTION_LIMIT]);
	return option_number(arguments, OPTION_LIMIT, 1, &limit, failure)
		       ?: session_print(session, QUERY_REQUEST(&query), failure);
}
