/* The growth between two of the daemon's reports "leaks", each as JSON. */
#pragma once

#include "ctl/object.h"

#include <json.h>

static inline void json_putp(json_object **tree)
{
	json_object_put(*tree);
}

#define AUTO_JSON __attribute__((cleanup(json_putp)))

/* Asks for the report as JSON, whatever the format of the session. */
int query_fetch_json(struct session *session, struct query *query, json_object **tree,
		     struct failure *failure);

/* Whether it is such a report, with all its groups. `source` is for the message. */
int moment_check(json_object *moment, const char *source, struct failure *failure);

/* Prints the `limit` groups that grew most. Both moments have been checked. */
int growth_print(struct session *session, json_object *before, json_object *after, uint64_t limit,
		 struct failure *failure);
