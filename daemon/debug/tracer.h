/* The tracer turns tracing on and off, and reads the ring of shm/debug.h, on the event loop.
 *
 * A reader polls, and each poll renews a lease on the cache's tracing. So however a reader ends,
 * the cache is soon back at full speed. */
#pragma once

#include "base/clock.h"
#include "daemon/debug/symbols.h"
#include "daemon/heap/heap.h"

/* A lease lasts longer than the stacks of one poll may take to resolve. */
#define TRACE_LEASE (5 * SECOND)

struct tracer;

/* Returns NULL without memory. */
struct tracer *tracer_new(struct event_base *events, struct heap *heap);
/* Accepts NULL. */
void tracer_free(struct tracer *tracer);

struct trace_request {
	struct heap_cache_id cache;
	bool may_start;	 /* or else it only reads what is traced anyway */
	uint64_t cursor; /* a trace's `next`, or 0 to begin */
	size_t limit;
};

/* Adds the events since the cursor to `trace`, and asks for their stacks. */
int tracer_poll(struct tracer *tracer, const struct trace_request *request, struct stacks *stacks,
		Slubd__Trace *trace, struct failure *failure);
