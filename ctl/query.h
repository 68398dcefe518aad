/* Builds the request for a report that takes arguments. */
#pragma once

#include "ctl/session.h"

#include <inttypes.h>

enum {
	QUERY_ARGUMENTS = 8,
};

struct query {
	Slubd__Report report;
	Slubd__Argument arguments[QUERY_ARGUMENTS], *pointers[QUERY_ARGUMENTS];
	char numbers[QUERY_ARGUMENTS][24];
};

/* The query points into itself and into the strings that it is given. */
static inline void query_init(struct query *query, const struct session *session, const char *path)
{
	slubd__report__init(&query->report);
	query->report.name = bytes_of(path);
	query->report.format = session_format(session);
	query->report.arguments = query->pointers;
}

/* Does nothing if `value` is NULL. */
static inline void query_add(struct query *query, const char *key, const char *value)
{
	if (!value)
		return;

	size_t at = query->report.n_arguments++;

	slubd__argument__init(&query->arguments[at]);
	query->arguments[at].key = bytes_of(key);
	query->arguments[at].value = bytes_of(value);
	query->pointers[at] = &query->arguments[at];
}

/* Does nothing if `number` is 0. */
static inline void query_add_number(struct query *query, const char *key, uint64_t number)
{
	char *text = query->numbers[query->report.n_arguments];

	snprintf(text, sizeof(query->numbers[0]), "%" PRIu64, number);
	query_add(query, key, number ? text : NULL);
}

/* Adds the options --cache, --client, --owner and --program. */
static inline void query_add_filters(struct query *query, const struct arguments *arguments)
{
	query_add(query, "cache", arguments->options[OPTION_CACHE]);
	query_add(query, "client", arguments->options[OPTION_CLIENT]);
	query_add(query, "owner", arguments->options[OPTION_OWNER]);
	query_add(query, "program", arguments->options[OPTION_PROGRAM]);
}

#define QUERY_REQUEST(query) REQUEST_OF(REPORT, report, &(query)->report)

/* Asks for the report's message, whatever the session's format. The caller frees `*reply`. */
static inline int query_fetch(struct session *session, struct query *query,
			      Slubd__Reply__BodyCase expected, Slubd__Reply **reply,
			      struct failure *failure)
{
	query->report.format = SLUBD__FORMAT__FORMAT_MESSAGE;
	return session_call(session, QUERY_REQUEST(query), expected, reply, failure);
}
