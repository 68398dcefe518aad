#include "daemon/debug/tracer.h"

#include "daemon/heap/heap.h"
#include "daemon/heap/registry/registry.h"
#include "shm/debug.h"

#include <errno.h>
#include <event2/event.h>

/* A writer that has not finished its event by then is taken for dead or stopped. */
#define WRITER_PATIENCE (200 * MILLISECOND)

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
	return (uint64_t)clock_read(CLOCK_REALTIME) - event->track.time < WRITER_PATIENCE;
}

/* Most events in a row are one process's, and finding a command may take a search. */
static void batch_add(struct trace_batch *batch, const struct shm_trace_event *event)
{
	struct trace_event *added = &batch->events[batch->count];
	uint64_t offset =
		event->kind == EVENT_INJECTED_FAILURE ? 0 : event->offset + SHM_OFFSET_BIAS;

	*added = (struct trace_event){ event->kind, offset, event->size, { .track = { 0 } } };
	if (batch->count++ && added[-1].actor.track.who == event->track.who)
		added->actor = added[-1].actor;
	else
		added->actor = actor_of(batch->heap, event->track);
	added->actor.track = event->track;
}

/* Reads the events from `number` on, and returns the number to go on with. */
static uint64_t batch_read(struct trace_batch *batch, const struct trace_request *request,
			   uint64_t number, uint64_t head)
{
	for (uint64_t at = number; at != head && batch->count < request->limit; at++) {
		struct shm_trace_event event;

		if (!trace_read(heap_catalog(batch->heap)->view, at, &event))
			continue;
		if (at != number && event_is_recent(&event) && head - number < SHM_TRACE_EVENTS / 2)
			break;
		batch->missed += at - number;
		number = at + 1;
		if (event.serial == request->cache.serial && event.kind >= EVENT_ALLOC &&
		    event.kind <= EVENT_INJECTED_FAILURE)
			batch_add(batch, &event);
	}
	return number;
}

/* A cursor is an event's number plus 1. */
static void batch_fill(struct trace_batch *batch, const struct trace_request *request,
		       bool with_history)
{
	uint64_t head = load_relaxed(&heap_catalog(batch->heap)->view->debug->trace_head);
	uint64_t oldest = head - MIN(head, SHM_TRACE_EVENTS);
	uint64_t first = with_history ? oldest : head;

	if (request->cursor) {
		first = MIN(MAX(request->cursor - 1, oldest), head);
		batch->missed = first - MIN(first, request->cursor - 1);
	}
	batch->next = batch_read(batch, request, first, head) + 1;
}

int tracer_poll(struct tracer *tracer, const struct trace_request *request,
		struct trace_batch **batch, struct failure *failure)
{
	struct heap_cache_id id = request->cache;
	bool traced = heap_catalog(tracer->heap)->caches[id.index].shared.debug & SHM_DEBUG_TRACE;
	bool permanent = traced && tracer->leases[id.index].serial != id.serial;

	if (!traced && !request->may_start)
		return fail(failure, -EPERM,
			    "this cache is not traced, and this connection is read-only; use the "
			    "local socket, or TLS with a client certificate");

	int error = permanent || !request->may_start ? 0 : lease_renew(tracer, id, failure);

	if (error)
		return error;
	*batch = malloc(sizeof(**batch) + request->limit * sizeof((*batch)->events[0]));
	if (!*batch)
		return fail(failure, -ENOMEM, "slubd has no memory for the trace");
	**batch = (struct trace_batch){ .heap = tracer->heap,
					.interrupted = request->cursor && !traced };
	batch_fill(*batch, request, permanent);
	return 0;
}
