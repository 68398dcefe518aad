/* Letting others act on an object. */
#pragma once

#include "client/heap.h"

/* Makes sure that an object of the caller's or the heap's is OFFERED or HEAP, and sets `flags` in
 * its word. */
int object_offer(struct slub_heap *heap, const void *address, uint32_t flags,
		 struct shm_object *object);
