/* The clients that several measurements put on a daemon. */
#pragma once

#include "bench/support/crew.h"
#include "bench/support/daemon.h"
#include "bench/support/random.h"

enum {
	OBJECT_SIZE = 64,
	BATCH = 1000,
	HOT_OBJECTS = 10000,
	IDLE_OBJECTS = 1000000, /* held, so that a sweep has something to walk */
};

ALWAYS_INLINE void *object_touch(void *object)
{
	if (unlikely(!object))
		library_failed("cannot allocate");
	*(volatile char *)object = 1;
	return object;
}

ALWAYS_INLINE void *object_new(slub_heap *heap, size_t size)
{
	return object_touch(slub_alloc(heap, size, 0));
}

ALWAYS_INLINE void object_free(slub_heap *heap, void *object)
{
	if (unlikely(slub_free(heap, object)))
		library_failed("slub_free");
}

/* Allocates objects that stay until the handle closes. */
void objects_hold(slub_heap *heap, size_t count, size_t size);

/* Starts a process that connects, calls `prepare` and then sleeps. Returns once it has prepared. */
pid_t sleeper_start(const struct daemon *daemon, void (*prepare)(slub_heap *heap, void *context),
		    void *context);

/* Starts processes that each replace a random one of HOT_OBJECTS, as the workload "random" does. */
void replacers_start(struct crew *crew, const struct daemon *daemon, unsigned count);

enum visitor {
	VISITOR_IDLE,	/* exits at once, to show what the process alone costs */
	VISITOR_CLIENT, /* connects, allocates 100 objects and exits without freeing them */
};

/* Forks 100 visitors a second for `duration`. */
void visitors_run(const struct daemon *daemon, enum visitor kind, int64_t duration);
