/* Asking the daemon for a report that takes arguments. */
#pragma once

#include "ctl/session.h"

enum {
	QUERY_ARGUMENTS = 8,
};

struct query {
	Slubd__Report report;
	Slubd__Argument arguments[QUERY_ARGUMENTS], *pointers[QUERY_ARGUMENTS];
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

#define QUERY_REQUEST(query) REQUEST_OF(REPORT, report, &(query)->report)
