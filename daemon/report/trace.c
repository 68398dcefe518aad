/* The report trace, which lists a cache's events since a cursor. */
#include "daemon/report/report.h"
#include "proto/report-text.h"

#include <errno.h>
#include <inttypes.h>

enum {
	MAX_EVENTS_WITH_STACKS = 256,
	MAX_JSON_EVENTS = 1024,
};

static int trace_gather(struct report *report, struct failure *failure)
{
	struct trace_request request = { .may_start = report->may_change };
	uint64_t limit = SHM_TRACE_EVENTS, stacks = 0;
	int error = report_number(report, "cursor", 0, UINT64_MAX, &request.cursor, failure)
			    ?: report_number(report, "limit", 1, UINT64_MAX, &limit, failure)
			    ?: report_number(report, "stacks", 0, 1, &stacks, failure)
			    ?: report_find_cache(report, report->wildcards[0], &request.cache, failure);

	if (error)
		return error;
	request.limit =
		MIN(limit, report->format == REPORT_JSON ? MAX_JSON_EVENTS : SHM_TRACE_EVENTS);
	if (stacks)
		request.limit = MIN(request.limit, MAX_EVENTS_WITH_STACKS);
	report->stacks.callers_only = !stacks;
	report->message = MESSAGE(&report->model, Trace, trace, .whole_stacks = stacks != 0);
	if (!report->message)
		return -ENOMEM;
	return tracer_poll(report->sources->tracer, &request, &report->stacks, report->message,
			   failure);
}

static void trace_write_text(FILE *out, const void *message)
{
	const Slubd__Trace *trace = message;

	trace_write_events(out, trace);
	fprintf(out, "more: cursor=%" PRIu64 " missed=%" PRIu64 " interrupted=%d\n", trace->next,
		trace->missed, trace->interrupted);
}

const struct report_kind report_trace = {
	.path = "trace/*",
	.keys = { "cursor", "limit", "stacks" },
	.gather = trace_gather,
	.write_text = trace_write_text,
	.reply = SLUBD__REPLY__BODY_TRACE,
};
