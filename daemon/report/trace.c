/* The report trace, which lists a cache's events since a cursor. Its tracer turns tracing on and
 * off, and reads the ring of shm/debug.h, on the event loop.
 *
 * A reader polls, and each poll renews a lease on the cache's tracing. So however a reader ends,
 * the cache is soon back at full speed. */
#include "base/clock.h"
#include "daemon/heap/slab/slabs.h"
#include "daemon/report/report.h"
#include "daemon/util/thread.h"
#include "proto/report-text.h"
#include "shm/debug.h"

#include <errno.h>
#include <event2/event.h>
#include <inttypes.h>

/* A lease lasts longer than the stacks of one poll may take to resolve. */
#define TRACE_LEASE (5 * SECOND)
/* A writer that has not finished its event by then is taken for dead or stopped. */
#define WRITER_TIMEOUT (200 * MILLISECOND)

enum {
	MAX_EVENTS_WITH_STACKS = 256,
	MAX_JSON_EVENTS = 1024,
};

struct trace_request {
	struct heap_cache_id cache;
	uint64_t cursor; /* a trace's `next`, or 0 to begin */
	uint64_t limit;
};

struct lease {
	uint32_t serial; /* of the cache; 0 for no lease */
	int64_t ends;
};

struct tracer {
	struct heap *heap;
	struct event *timer;
	struct lease leases[SHM_MAX_CACHES];
};

/* Ends the leases that last no longer than `now`. Returns when the next does, or INT64_MAX. */
static int64_t leases_expire(struct tracer *tracer, int64_t now)
{
	int64_t soonest = INT64_MAX;
	struct failure ignored; /* the cache may have gone */

	for (uint32_t index = 0; index < SHM_MAX_CACHES; index++) {
		struct lease *lease = &tracer->leases[index];
		struct heap_cache_id id = { .index = index, .serial = lease->serial };

		if (!lease->serial)
			continue;
		if (lease->ends > now) {
			soonest = MIN(soonest, lease->ends);
			continue;
		}
		heap_cache_trace(tracer->heap, id, false, &ignored);
		lease->serial = 0;
	}
	return soonest;
}

static void on_timer(int fd, short what, void *context)
{
	struct tracer *tracer = context;
	int64_t now = clock_now(), soonest = leases_expire(tracer, now);

	(void)fd, (void)what;
	if (soonest != INT64_MAX)
		timer_set(tracer->timer, soonest - now);
}

struct tracer *tracer_new(struct event_base *events, struct heap *heap)
{
	struct tracer *tracer = calloc(1, sizeof(*tracer));

	if (!tracer)
		return NULL;
	tracer->heap = heap;
	tracer->timer = evtimer_new(events, on_timer, tracer);
	if (tracer->timer)
		return tracer;
	free(tracer);
	return NULL;
}

/* Clients outlive the daemon, and would go on paying for a trace that nobody reads. */
void tracer_free(struct tracer *tracer)
{
	if (!tracer)
		return;
	leases_expire(tracer, INT64_MAX);
	timer_free(tracer->timer);
	free(tracer);
}

static int lease_renew(struct tracer *tracer, struct heap_cache_id cache, struct failure *failure)
{
	struct lease *lease = &tracer->leases[cache.index];
	int error = lease->serial == cache.serial
			    ? 0
			    : heap_cache_trace(tracer->heap, cache, true, failure);

	if (error)
		return error;
	*lease = (struct lease){ cache.serial, clock_now() + TRACE_LEASE };
	if (!evtimer_pending(tracer->timer, NULL))
		timer_set(tracer->timer, TRACE_LEASE);
	return 0;
}

static bool event_is_recent(const struct shm_trace_event *event)
{
	return (uint64_t)clock_read(CLOCK_REALTIME) - event->track.time < WRITER_TIMEOUT;
}

/* `actor` is that of the event before. Most events in a row are one process's, and finding a
 * command may take a search. */
static Slubd__Event *event_message(const struct heap *heap, struct stacks *stacks,
				   const struct shm_trace_event *event, struct actor *actor)
{
	static char *const names[] = { [EVENT_ALLOC] = "alloc",
				       [EVENT_FREE] = "free",
				       [EVENT_RECLAIM] = "reclaim",
				       [EVENT_INJECTED_FAILURE] = "fail" };

	if (actor->track.who != event->track.who)
		*actor = actor_of(heap, event->track);
	actor->track = event->track;
	return MESSAGE(
		stacks->model, Event, event,
		.actor_fields = actor_message(stacks, actor)
					?: MESSAGE(stacks->model, Actor, actor, .daemon = true),
		.event = names[event->kind], .size = event->size,
		.offset = event->kind == EVENT_INJECTED_FAILURE ? 0
								: event->offset + SHM_OFFSET_BIAS);
}

/* Reads the events from `number` on, and returns the number to go on with. */
static uint64_t events_read(const struct heap *heap, const struct trace_request *request,
			    struct stacks *stacks, Slubd__Trace *trace, uint64_t number,
			    uint64_t head)
{
	struct actor actor = { 0 };

	for (uint64_t at = number; at != head && trace->n_events < request->limit; at++) {
		struct shm_trace_event event;

		if (!trace_read(stacks->catalog->view, at, &event))
			continue;
		if (at != number && event_is_recent(&event) && head - number < SHM_TRACE_EVENTS / 2)
			break;
		trace->missed += at - number;
		number = at + 1;
		if (event.serial == request->cache.serial && event.kind >= EVENT_ALLOC &&
		    event.kind <= EVENT_INJECTED_FAILURE)
			model_add(stacks->model, trace, events,
				  event_message(heap, stacks, &event, &actor));
	}
	return number;
}

/* A cursor is an event's number plus 1. */
static void trace_fill(const struct heap *heap, const struct trace_request *request,
		       struct stacks *stacks, Slubd__Trace *trace, bool with_history)
{
	uint64_t head = load_relaxed(&stacks->catalog->view->debug->trace_head);
	uint64_t oldest = head - MIN(head, SHM_TRACE_EVENTS);
	uint64_t first = with_history ? oldest : head;

	if (request->cursor) {
		first = MIN(MAX(request->cursor - 1, oldest), head);
		trace->missed = first - MIN(first, request->cursor - 1);
	}
	trace->next = events_read(heap, request, stacks, trace, first, head) + 1;
}

/* A connection that may change nothing reads only what is traced anyway. */
static int trace_poll(struct report *report, const struct trace_request *request,
		      struct failure *failure)
{
	struct tracer *tracer = report->sources->tracer;
	Slubd__Trace *trace = report->message;
	struct heap_cache_id id = request->cache;
	bool traced = report->stacks.catalog->caches[id.index].shared.debug & SHM_DEBUG_TRACE;
	bool permanent = traced && tracer->leases[id.index].serial != id.serial;

	if (!traced && !report->may_change)
		return fail(failure, -EPERM,
			    "this cache is not traced, and this connection is read-only; use the "
			    "local socket, or TLS with a client certificate");

	int error = permanent || !report->may_change ? 0 : lease_renew(tracer, id, failure);

	if (error)
		return error;
	trace->interrupted = request->cursor && !traced;
	trace_fill(tracer->heap, request, &report->stacks, trace, permanent);
	return 0;
}

static int trace_gather(struct report *report, struct failure *failure)
{
	struct trace_request request = { 0 };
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
	return report->message ? trace_poll(report, &request, failure) : -ENOMEM;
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
