/* What the commands for objects share: a request for a report with arguments. */
#pragma once

#include "client/ctl/session.h"

enum {
	QUERY_MAX_KEYS = 8,
};

/* It points into itself, and to the strings that it is given. */
struct query {
	Slubd__Report report;
	Slubd__Argument arguments[QUERY_MAX_KEYS], *pointers[QUERY_MAX_KEYS];
};

void query_init(struct query *query, const char *path, Slubd__Format format);
/* Does nothing if `value` is NULL. */
void query_add(struct query *query, const char *key, const char *value);
/* Adds the options --cache, --client and --program. */
void query_add_filters(struct query *query, const struct arguments *arguments);
