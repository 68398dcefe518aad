/* Getting an object when this CPU's list has none to give at once: from the list with care, from
 * a slab, from another node, or from slabs that the daemon is asked for. */
#pragma once

#include "client/heap.h"

enum {
	ANY_NODE = -1,
};

struct alloc_request {
	struct slub_heap *heap;
	uint32_t cache;
	uint32_t serial; /* 0 for a general cache, which is never destroyed */
	uint64_t asked;	 /* the bytes that the caller wants; 0 for a named cache */
	uint64_t size;	 /* these two matter only for a large or a packed object */
	uint64_t align;
	unsigned flags;
	int node;
	bool continues; /* a bulk call, which has had its chance of an injected failure */
};

/* The process then owns the object. */
int object_obtain(const struct alloc_request *request, struct shm_object *object);
