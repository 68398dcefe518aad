#include "daemon/gateway/route.h"

#include "proto/call.h"

#include <arpa/inet.h>
#include <errno.h>
#include <event2/http.h>
#include <event2/keyvalq_struct.h>
#include <stdio.h>
#include <string.h>
#include <sys/queue.h>

#define JSON_SUFFIX ".json"

enum {
	MAX_PARAMETERS = 8,
};

const struct page_file *page_find(const char *path)
{
	for (const struct page_file *file = page_files; file->name; file++)
		if (strcmp(file->name, *path ? path : "index.html") == 0)
			return file;
	return NULL;
}

const char *page_media_type(const struct page_file *file)
{
	static const char *const types[][2] = {
		{ ".css", "text/css; charset=utf-8" },
		{ ".html", "text/html; charset=utf-8" },
		{ ".js", "text/javascript; charset=utf-8" },
		{ ".svg", "image/svg+xml" },
	};
	const char *suffix = strrchr(file->name, '.') ?: "";

	for (size_t at = 0; at < ARRAY_SIZE(types); at++)
		if (strcmp(suffix, types[at][0]) == 0)
			return types[at][1];
	return "application/octet-stream";
}

int route_report(struct frame *request, const char *path, const char *query,
		 struct failure *failure)
{
	__attribute__((cleanup(evhttp_clear_headers))) struct evkeyvalq parameters = { 0 };
	Slubd__Argument arguments[MAX_PARAMETERS], *pointers[MAX_PARAMETERS];
	Slubd__Report report = SLUBD__REPORT__INIT;
	const char *format = NULL;

	/* libevent would end a value at a NUL. */
	if (strstr(query, "%00") || evhttp_parse_query_str(query, &parameters))
		return fail(failure, -EINVAL, "the parameters must be KEY=VALUE, without NUL");
	for (const struct evkeyval *pair = TAILQ_FIRST(&parameters); pair;
	     pair = TAILQ_NEXT(pair, next)) {
		if (strcmp(pair->key, "format") == 0) {
			format = pair->value;
			continue;
		}
		if (report.n_arguments == MAX_PARAMETERS)
			return fail(failure, -EINVAL, "a report takes at most %d parameters",
				    MAX_PARAMETERS);

		Slubd__Argument *argument = &arguments[report.n_arguments];

		slubd__argument__init(argument);
		argument->key = bytes_of(pair->key);
		argument->value = bytes_of(pair->value);
		pointers[report.n_arguments++] = argument;
	}
	if (format && strcmp(format, "json") != 0 && strcmp(format, "text") != 0)
		return fail(failure, -EINVAL, "the format must be text or json");

	AUTO_FREE char *name = evhttp_uridecode(path, false, &report.name.len);
	const char *suffix = strrchr(path, '.');

	/* With a format, the suffix is part of a name. */
	if (!format && suffix && strcmp(suffix, JSON_SUFFIX) == 0) {
		format = "json";
		report.name.len -= strlen(JSON_SUFFIX);
	} else if (*path && path[strlen(path) - 1] == '/') {
		report.name.len--;
	}
	report.name.data = (uint8_t *)name;
	report.arguments = pointers;
	if (format && strcmp(format, "json") == 0)
		report.format = SLUBD__FORMAT__FORMAT_JSON;
	if (!name || frame_pack(request, &REQUEST_OF(REPORT, report, &report)->base, SIZE_MAX))
		return fail(failure, -ENOMEM, "slubd has no memory for the request");
	return 0;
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
