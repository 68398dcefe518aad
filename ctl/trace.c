/* slubctl trace: polls the report trace/CACHE, which keeps the cache traced, and prints its events.
 */
#include "base/clock.h"
#include "ctl/command.h"
#include "ctl/query.h"
#include "ctl/text.h"
#include "proto/report-json.h"
#include "proto/report-text.h"

#include <errno.h>
#include <inttypes.h>

#define POLL_PERIOD (20 * MILLISECOND)

static int events_print(const struct session *session, const Slubd__Trace *trace,
			struct failure *failure)
{
	for (size_t at = 0; at < trace->n_events; at++)
		if (!trace->events[at]->actor_fields)
			return fail(failure, -EPROTO, "the daemon's trace is malformed");
	if (!session->json)
		trace_write_events(stdout, trace);
	for (size_t at = 0; session->json && at < trace->n_events; at++) {
		json_write(stdout, &trace->events[at]->base, NULL);
		putchar('\n');
	}
	return 0;
}

static void remarks_print(const Slubd__Trace *trace, const char *cache, bool is_first)
{
	if (is_first)
		fprintf(stderr, "slubctl: tracing %s\n", TEXT(cache));
	if (trace->interrupted)
		fputs("slubctl: tracing was off for a while, as nothing was read\n", stderr);
	if (trace->missed)
		fprintf(stderr, "slubctl: missed %" PRIu64 " events\n", trace->missed);
}

int trace_run(struct session *session, struct failure *failure)
{
	const struct arguments *arguments = &session->arguments;
	const char *cache = arguments->operands[0];
	uint64_t left = UINT64_MAX, cursor = 0;
	char path[FRAME_MAX_REQUEST + 1]; /* A path that is cut off is too long to send anyway. */
	int error = option_number(arguments, OPTION_LIMIT, 1, &left, failure);

	snprintf(path, sizeof(path), "trace/%s", cache);
	while (!error && left) {
		struct timespec pause = clock_timespec(POLL_PERIOD);
		AUTO_REPLY Slubd__Reply *reply = NULL;
		struct query query;

		query_init(&query, session, path);
		query_add_number(&query, "cursor", cursor);
		query_add_number(&query, "limit", left);
		query_add(&query, "stacks", arguments->options[OPTION_STACKS] ? "1" : NULL);
		error = query_fetch(session, &query, SLUBD__REPLY__BODY_TRACE, &reply, failure)
				?: events_print(session, reply->trace, failure);
		if (error || fflush(stdout))
			break;
		remarks_print(reply->trace, cache, !cursor);
		left -= MIN(left, reply->trace->n_events);
		cursor = reply->trace->next;
		if (left)
			nanosleep(&pause, NULL);
	}
	return error;
}
