/* The report "trace": a cache's events since a cursor. */
#include "daemon/debug/tracer.h"
#include "daemon/debug/tree.h"
#include "daemon/report/report.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

enum {
	MAX_EVENTS_WITH_STACKS = 256,
	MAX_JSON_EVENTS = 1024,
};

static const char *const event_names[] = {
	[EVENT_ALLOC] = "alloc",
	[EVENT_FREE] = "free",
	[EVENT_RECLAIM] = "reclaim",
	[EVENT_INJECTED_FAILURE] = "fail",
};

static bool wants_stacks(const struct report *report)
{
	const char *value = report_argument(report, "stacks");

	return value && strtoull(value, NULL, 10);
}

static int trace_gather(struct report *report, struct heap *heap, int64_t deadline,
			struct failure *failure)
{
	const char *name = report->wildcards[0];
	struct trace_request request = { .may_start = report->may_change };
	struct trace_batch *batch = NULL;
	uint64_t limit = SHM_TRACE_EVENTS, stacks = 0;
	int error = report_number(report, "cursor", 0, UINT64_MAX, &request.cursor, failure)
			    ?: report_number(report, "limit", 1, UINT64_MAX, &limit, failure)
			    ?: report_number(report, "stacks", 0, 1, &stacks, failure);

	(void)deadline;
	if (!error)
		error = heap_cache_find(heap, (struct heap_name){ name, strlen(name) },
					&request.cache, failure);
	request.limit =
		MIN(limit, report->format == REPORT_JSON ? MAX_JSON_EVENTS : SHM_TRACE_EVENTS);
	if (stacks)
		request.limit = MIN(request.limit, MAX_EVENTS_WITH_STACKS);
	if (!error)
		error = tracer_poll(report->tracer, &request, &batch, failure);
	report->flat = batch;
	return error;
}

/* The distinct sites of a batch, in order, and their stacks. */
struct sites {
	uint32_t *numbers;
	struct stack *stacks;
	size_t count;
};

static int site_compare(const void *left, const void *right)
{
	uint32_t one = *(const uint32_t *)left, other = *(const uint32_t *)right;

	return (one > other) - (one < other);
}

/* Whole stacks, or only the callers. `stacks` is NULL without memory. */
static struct sites sites_resolve(const struct trace_batch *batch, bool whole)
{
	struct sites sites = { .numbers = calloc(batch->count + 1, sizeof(*sites.numbers)) };

	if (!sites.numbers)
		return sites;
	for (size_t at = 0; at < batch->count; at++)
		sites.numbers[at] = track_site(batch->events[at].actor.track);
	qsort(sites.numbers, batch->count, sizeof(*sites.numbers), site_compare);
	for (size_t at = 0; at < batch->count; at++)
		if (!at || sites.numbers[at] != sites.numbers[sites.count - 1])
			sites.numbers[sites.count++] = sites.numbers[at];
	sites.stacks = stacks_resolve(heap_catalog(batch->heap), sites.numbers, sites.count,
				      whole ? STACK_MAX_FRAMES : 1);
	return sites;
}

static struct stack event_stack(const struct trace_event *event, struct sites sites)
{
	uint32_t site = track_site(event->actor.track);
	const uint32_t *found =
		bsearch(&site, sites.numbers, sites.count, sizeof(site), site_compare);

	return sites.stacks[found - sites.numbers];
}

static void batch_write_text(FILE *out, const struct trace_batch *batch, struct sites sites,
			     bool whole)
{
	for (const struct trace_event *event = batch->events; event < batch->events + batch->count;
	     event++) {
		struct stack stack = event_stack(event, sites);

		actor_write_time(out, &event->actor);
		fprintf(out, " %-7s %12" PRIu64 " %7" PRIu64 " ", event_names[event->kind],
			event->offset, event->size);
		actor_write(out, &event->actor);
		if (whole || !stack.count)
			fputc('\n', out);
		stack_write(out, &stack, whole ? 4 : 1);
	}
	fprintf(out, "more: cursor=%" PRIu64 " missed=%" PRIu64 " interrupted=%d\n", batch->next,
		batch->missed, batch->interrupted);
}

static struct json_object *batch_json(const struct trace_batch *batch, struct sites sites)
{
	struct json_object *tree = json_object_new_object();
	struct json_object *events = json_object_new_array();

	for (const struct trace_event *event = batch->events; event < batch->events + batch->count;
	     event++) {
		struct stack stack = event_stack(event, sites);
		struct json_object *row = actor_json(&event->actor, &stack);

		tree_set_text(&row, "event", event_names[event->kind]);
		tree_set_number(&row, "offset", event->offset);
		tree_set_number(&row, "size", event->size);
		tree_append(&events, row);
	}
	tree_set(&tree, "events", events);
	tree_set_number(&tree, "next", batch->next);
	tree_set_number(&tree, "missed", batch->missed);
	tree_set(&tree, "interrupted", json_object_new_boolean(batch->interrupted));
	return tree;
}

static void trace_write(struct report *report, FILE *out)
{
	const struct trace_batch *batch = report->flat;
	bool whole = wants_stacks(report);
	struct sites sites = sites_resolve(batch, whole);

	if (!sites.stacks)
		report->model.starved = true;
	else if (report->format == REPORT_JSON)
		report->model.starved |= !tree_write(out, batch_json(batch, sites));
	else
		batch_write_text(out, batch, sites, whole);
	stacks_free(sites.stacks, sites.count);
	free(sites.numbers);
}

const struct report_kind report_trace = {
	.path = "trace/*",
	.keys = { "cursor", "limit", "stacks" },
	.formats = REPORT_TEXT_AND_JSON,
	.gather = trace_gather,
	.write = trace_write,
};
