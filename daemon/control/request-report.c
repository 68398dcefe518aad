/* The handlers of the requests that a query of daemon/report answers. */
#include "daemon/control/request-handlers.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

enum {
	MAX_REPORT = FRAME_MAX_REPLY - 64, /* with room for the Reply around it */
};

/* Returns whether there is a result to send. If not, the answer is a refusal. */
static bool query_ended(struct requester *requester, const struct query_result *result)
{
	requester->query = NULL;
	if (result->error)
		answer_refuse(&requester->answer, result->error, "%s", result->failure.text);
	else if (result->length > MAX_REPORT)
		answer_refuse(&requester->answer, -EMSGSIZE,
			      "the report has %zu bytes, and a reply at most %d", result->length,
			      MAX_REPORT);
	return !result->error && result->length <= MAX_REPORT;
}

static void on_text(void *context, struct query_result *result)
{
	struct requester *requester = context;

	if (query_ended(requester, result))
		answer_output(&requester->answer, result->text, 0, &result->failure);
	requester->answer.media_type = result->media_type;
	requester->answered(requester->context);
}

static void on_reply(void *context, struct query_result *result)
{
	struct requester *requester = context;

	/* The text is a Reply that is packed already. */
	if (query_ended(requester, result)) {
		requester->answer.frame = frame_of((uint8_t *)result->text, result->length);
		result->text = NULL;
	}
	requester->answered(requester->context);
}

static int query_submit(struct requester *requester, struct query_request *query,
			struct failure *failure)
{
	query->remote = requester->remote;
	query->pid = requester->pid;
	query->may_change = !requester->read_only;
	query->done = query->format == REPORT_PROTOBUF ? on_reply : on_text;
	query->context = requester;
	return query_start(&requester->query, requester->reporter, query, failure);
}

int handle_report(struct requester *requester, const Slubd__Request *request,
		  struct failure *failure)
{
	const Slubd__Report *report = request->report;
	struct query_argument arguments[QUERY_MAX_ARGUMENTS];
	struct query_request query = { .path = name_from(report->name),
				       .arguments = arguments,
				       .argument_count = report->n_arguments,
				       .format = REPORT_PROTOBUF };

	if (report->n_arguments > QUERY_MAX_ARGUMENTS)
		return fail(failure, -EINVAL, "a report takes at most %d arguments",
			    QUERY_MAX_ARGUMENTS);
	for (size_t at = 0; at < report->n_arguments; at++)
		arguments[at] = (struct query_argument){ name_from(report->arguments[at]->key),
							 name_from(report->arguments[at]->value) };

	int error = report->format == SLUBD__FORMAT__FORMAT_MESSAGE
			    ? 0
			    : format_from(report->format, &query.format, failure);

	return error ? error : query_submit(requester, &query, failure);
}

int handle_census(struct requester *requester, const Slubd__Request *request,
		  struct failure *failure)
{
	struct query_request query = { .path = LITERAL("statistics"), .format = REPORT_PROTOBUF };

	(void)request;
	return query_submit(requester, &query, failure);
}

int handle_map_slabs(struct requester *requester, const Slubd__Request *request,
		     struct failure *failure)
{
	const Slubd__MapSlabs *map = request->map_slabs;
	struct heap_name cache = name_from(map->cache);
	char path[sizeof("slab//map") + SHM_CACHE_NAME_SIZE], cursor[24], limit[16];
	struct heap_cache_id id;
	/* The name of a cache that exists is fit for a path. */
	int error = heap_cache_find(requester->heap, cache, &id, failure);

	if (error)
		return error;
	snprintf(path, sizeof(path), "slab/%.*s/map", (int)cache.length, cache.bytes);
	snprintf(cursor, sizeof(cursor), "%" PRIu64, map->cursor);
	snprintf(limit, sizeof(limit), "%u", map->limit);

	struct query_argument arguments[] = { { LITERAL("cursor"), { cursor, strlen(cursor) } },
					      { LITERAL("limit"), { limit, strlen(limit) } } };
	struct query_request query = { .path = { path, strlen(path) },
				       .arguments = arguments,
				       .argument_count = map->limit ? 2 : 1,
				       .format = REPORT_PROTOBUF };

	return query_submit(requester, &query, failure);
}
