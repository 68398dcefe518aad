/* What the workloads need of an allocator. The build names one adapter in ADAPTER_HEADER.
 *
 * Each adapter defines
 *   ADAPTER_SHARED    whether processes share its heap
 *   ADAPTER_ANY_SIZE  whether it serves sizes other than OBJECT_SIZE
 *   ADAPTER_GROWS     whether it leaves pages alone until objects are asked for
 *   adapter_create()  makes the heap, before any worker starts
 *   adapter_join()    admits a worker
 *   adapter_alloc(), adapter_free()
 * and overrides the defaults below where the allocator has calls of its own for the job. */
#pragma once

#include "bench/support/rounds.h"

#include <err.h>
#include <stdbool.h>
#include <stddef.h>

enum {
	OBJECT_SIZE = 64,
};

#include ADAPTER_HEADER

/* Such an allocator's objects can neither be handed on nor outlive their process. */
#ifndef ADAPTER_OWN_OBJECTS_ONLY
#define ADAPTER_OWN_OBJECTS_ONLY false
#endif

#ifndef ADAPTER_RESIZES
#define ADAPTER_RESIZES false
ALWAYS_INLINE void *adapter_resize(void *object, size_t size)
{
	(void)object, (void)size;
	return NULL;
}
#endif

#ifndef ADAPTER_HAS_LAST_ERROR
static inline const char *adapter_last_error(void)
{
	return "out of memory";
}
#endif

/* A heap with its metadata between the objects uses the `span` from the first to the last, however
 * big it is. */
#ifndef ADAPTER_HAS_USAGE
static inline void adapter_ask_small_heap(void)
{
}

static inline uint64_t adapter_usage(uint64_t span)
{
	return span;
}
#endif

/* In the other shared heaps every object outlives its process. */
#ifndef ADAPTER_HAS_PERSISTENCE
ALWAYS_INLINE void *adapter_alloc_persistent(size_t size)
{
	return adapter_alloc(size);
}
#endif

/* What travels between workers. A pointer will do where all have the heap at one address. */
#ifndef ADAPTER_HAS_TOKENS
ALWAYS_INLINE uint64_t adapter_send(void *object)
{
	return (uintptr_t)object;
}

ALWAYS_INLINE void *adapter_receive(uint64_t token)
{
	return (void *)(uintptr_t)token;
}
#endif

/* Unlike the adapter's own, these two end in the barrier that every call gets. */
ALWAYS_INLINE void object_free(void *object)
{
	adapter_free(object);
	call_barrier(NULL);
}

ALWAYS_INLINE void *object_alloc(size_t size)
{
	void *object = adapter_alloc(size);

	call_barrier(object);
	return object;
}

#ifndef ADAPTER_HAS_BULK
ALWAYS_INLINE bool adapter_alloc_bulk(void **objects, unsigned count)
{
	for (unsigned i = 0; i < count; i++) {
		objects[i] = object_alloc(OBJECT_SIZE);
		if (unlikely(!objects[i]))
			return false;
	}
	return true;
}

ALWAYS_INLINE void adapter_free_bulk(void **objects, unsigned count)
{
	for (unsigned i = 0; i < count; i++)
		object_free(objects[i]);
}
#endif
