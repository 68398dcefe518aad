/* Tracing on request, and reading the ring of shm/debug.h. Everything here runs on the event loop.
 *
 * A reader polls, and each poll renews a lease on the cache's tracing. So however a reader ends,
 * the cache is soon back at full speed. */
#pragma once

#include "base/clock.h"
#include "daemon/debug/actor.h"
#include "daemon/heap/heap.h"

/* Longer than the stacks of one poll may take to resolve. */
#define TRACE_LEASE (5 * SECOND)

struct tracer;

/* NULL without memory. */
struct tracer *tracer_new(struct event_base *events, struct heap *heap);
/* Accepts NULL. */
void tracer_free(struct tracer *tracer);

struct trace_event {
	enum shm_event_kind kind;
	uint64_t offset; /* as slub_offset_of() gives it */
	uint64_t size;
	struct actor actor;
};

struct trace_request {
	struct heap_cache_id cache;
	bool may_start;	 /* or else it only reads what is traced anyway */
	uint64_t cursor; /* a batch's `next`, or 0 to begin */
	size_t limit;
};

struct trace_batch {
	const struct heap *heap;
	uint64_t next;
	uint64_t missed;  /* events of any cache that the ring has lost since the cursor */
	bool interrupted; /* the lease had run out since the cursor */
	size_t count;
	struct trace_event events[];
};

/* `*batch` is for free(). */
int tracer_poll(struct tracer *tracer, const struct trace_request *request,
		struct trace_batch **batch, struct failure *failure);
