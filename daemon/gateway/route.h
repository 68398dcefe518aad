/* What a URL asks for. It knows no report by name: any path that is not its own is a query. */
#pragma once

#include "daemon/gateway/page.h"
#include "daemon/report/query.h"

#include <event2/keyvalq_struct.h>

struct evhttp_uri;

enum route_kind {
	ROUTE_QUERY,
	ROUTE_HEALTH,
	ROUTE_FILE,
};

/* All zeros is none. */
struct route {
	enum route_kind kind;
	const struct page_file *file;
	struct query_request query; /* without `done` and `context` */
	struct query_argument arguments[QUERY_MAX_ARGUMENTS];
	char *path;
	struct evkeyvalq parameters;
};

/* Call route_deinit() also after a failure. */
int route_init(struct route *route, const struct evhttp_uri *uri, struct failure *failure);
void route_deinit(struct route *route);

/* Whether no stranger's name server can have pointed `host` at this machine. */
bool route_host_is_literal(const char *host);
