/* Queries: the one way to a report, for the control socket and HTTP alike. docs/reports.md lists
 * the paths and their arguments. Everything here is called on the event loop. */
#pragma once

#include "daemon/heap/heap.h"

enum {
	QUERY_MAX_ARGUMENTS = 8,
};

enum report_format {
	REPORT_TEXT,
	REPORT_JSON,
	REPORT_PROTOBUF, /* a packed Reply, whose body is the report's message */
};

/* A reporter serves the queries of one heap. */
struct reporter;
struct query;

int reporter_new(struct reporter **reporterp, struct event_base *events, struct heap *heap,
		 struct failure *failure);
/* Accepts NULL. No query may be outstanding, and the heap must still exist. */
void reporter_free(struct reporter *reporter);

struct query_argument {
	struct heap_name key;
	struct heap_name value;
};

struct query_result {
	int error;
	struct failure failure; /* safe for a terminal */
	char *text;		/* ends in NUL; `done` may take it for free(), and leave NULL */
	size_t length;
	const char *media_type; /* a literal */
};

/* The strings may have any bytes, and need not outlive query_start(). */
struct query_request {
	struct heap_name path; /* with no leading '/' */
	const struct query_argument *arguments;
	size_t argument_count;
	enum report_format format;
	bool remote; /* it waits behind the local ones, and is shown none of the heap's contents */
	bool may_change; /* it may start a trace */
	pid_t pid;	 /* of the asker, or 0; processes take turns */
	void (*done)(void *context, struct query_result *result);
	void *context;
};

/* Either fails at once, or has `done` called later from the event loop, by when the query has
 * ceased to exist. Both ways, -ENOENT says that there is no such path, and -EINVAL that an argument
 * or the format does not suit it. */
int query_start(struct query **queryp, struct reporter *reporter,
		const struct query_request *request, struct failure *failure);

/* Makes the query give way to others, because its peer has sent more requests without waiting for
 * the reply. Accepts NULL. */
void query_demote(struct query *query);

/* `done` will not be called. Accepts NULL. */
void query_cancel(struct query *query);
