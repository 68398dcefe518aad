#include "daemon/report/query.h"

#include "daemon/report/report.h"

#include <errno.h>
#include <string.h>

struct reporter {
	struct heap *heap;
};

struct query {
	struct heap *heap;
	struct heap_job count;
	struct query_request request;
	enum report_kind kind;
};

int reporter_new(struct reporter **reporterp, struct event_base *events, struct heap *heap,
		 struct failure *failure)
{
	(void)events;
	*reporterp = malloc(sizeof(**reporterp));
	if (!*reporterp)
		return fail(failure, -ENOMEM, "slubd has no memory for its reports");
	(*reporterp)->heap = heap;
	return 0;
}

void reporter_free(struct reporter *reporter)
{
	free(reporter);
}

static void on_counted(struct heap_job *job)
{
	AUTO_FREE struct query *query = job->context;
	struct census *census = heap_census(query->heap);
	struct report report = { .kind = query->kind, .census = census };
	struct query_result result = { .media_type = query->request.format == REPORT_JSON
							     ? "application/json"
							     : "text/plain; charset=utf-8" };

	result.text = census ? report_render(&report, query->request.format) : NULL;
	if (result.text)
		result.length = strlen(result.text);
	else
		result.error = fail(&result.failure, -ENOMEM, "slubd has no memory for the report");
	census_free(census);
	query->request.done(query->request.context, &result);
	free(result.text);
}

int query_start(struct query **queryp, struct reporter *reporter,
		const struct query_request *request, struct failure *failure)
{
	enum report_kind kind;

	if (!report_find(request->path.bytes, request->path.length, &kind))
		return fail(failure, -ENOENT, "there is no such report; ask for " REPORT_NAMES);

	struct query *query = malloc(sizeof(*query));

	if (!query)
		return fail(failure, -ENOMEM, "slubd has no memory for the report");
	*query = (struct query){ reporter->heap,
				 { .kind = HEAP_JOB_COUNT, .done = on_counted, .context = query },
				 *request,
				 kind };
	heap_submit(reporter->heap, &query->count);
	*queryp = query;
	return 0;
}

void query_cancel(struct query *query)
{
	if (query)
		heap_cancel(&query->count);
	free(query);
}
