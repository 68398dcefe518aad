#include "daemon/gateway/route.h"

#include <arpa/inet.h>
#include <errno.h>
#include <event2/http.h>
#include <stdio.h>
#include <string.h>

#define JSON_SUFFIX ".json"

static struct heap_name name_of(const char *text)
{
	return (struct heap_name){ text, strlen(text) };
}

static int route_read_parameters(struct route *route, const char *text, const char **format,
				 struct failure *failure)
{
	/* libevent would end the value at a NUL. */
	if (strstr(text, "%00") || evhttp_parse_query_str(text, &route->parameters))
		return fail(failure, -EINVAL, "the parameters must be KEY=VALUE, without NUL");
	for (const struct evkeyval *pair = TAILQ_FIRST(&route->parameters); pair;
	     pair = TAILQ_NEXT(pair, next)) {
		if (strcmp(pair->key, "format") == 0)
			*format = pair->value;
		else if (route->query.argument_count == QUERY_MAX_ARGUMENTS)
			return fail(failure, -EINVAL, "a report takes at most %d parameters",
				    QUERY_MAX_ARGUMENTS);
		else
			route->arguments[route->query.argument_count++] =
				(struct query_argument){ name_of(pair->key), name_of(pair->value) };
	}
	if (*format && strcmp(*format, "json") != 0 && strcmp(*format, "text") != 0)
		return fail(failure, -EINVAL, "the format must be text or json");
	return 0;
}

static int route_read_query(struct route *route, const char *path, const char *parameters,
			    struct failure *failure)
{
	const char *format = NULL;
	const char *suffix = strrchr(path, '.');
	int error = route_read_parameters(route, parameters, &format, failure);
	size_t length = 0;

	if (error)
		return error;
	route->path = evhttp_uridecode(path, false, &length);
	if (!route->path)
		return fail(failure, -ENOMEM, "slubd has no memory for the request");
	/* With a format, the suffix is part of a name. */
	if (!format && suffix && strcmp(suffix, JSON_SUFFIX) == 0) {
		format = "json";
		length -= strlen(JSON_SUFFIX);
	} else if (*path && path[strlen(path) - 1] == '/') {
		length--;
	}
	route->query.path = (struct heap_name){ route->path, length };
	route->query.arguments = route->arguments;
	route->query.format = format && strcmp(format, "json") == 0 ? REPORT_JSON : REPORT_TEXT;
	route->query.remote = true;
	return 0;
}

int route_init(struct route *route, const struct evhttp_uri *uri, struct failure *failure)
{
	const char *path = uri ? evhttp_uri_get_path(uri) : NULL;

	*route = (struct route){ 0 };
	if (!path || *path++ != '/')
		return fail(failure, -EINVAL, "the path must start with /");
	route->file = page_find(*path ? path : "index.html");
	if (route->file)
		route->kind = ROUTE_FILE;
	else if (strcmp(path, "healthz") == 0 || strcmp(path, "healthz/") == 0)
		route->kind = ROUTE_HEALTH;
	else
		return route_read_query(route, path, evhttp_uri_get_query(uri) ?: "", failure);
	return 0;
}

void route_deinit(struct route *route)
{
	evhttp_clear_headers(&route->parameters);
	free(route->path);
	*route = (struct route){ 0 };
}

bool route_host_is_literal(const char *host)
{
	char inner[INET6_ADDRSTRLEN];
	size_t length = strlen(host);
	struct in6_addr ignored;

	if (length < 2 || length - 2 >= sizeof(inner) || host[0] != '[' || host[length - 1] != ']')
		return strcasecmp(host, "localhost") == 0 ||
		       inet_pton(AF_INET, host, &ignored) == 1;
	snprintf(inner, sizeof(inner), "%.*s", (int)length - 2, host + 1);
	return inet_pton(AF_INET6, inner, &ignored) == 1;
}
