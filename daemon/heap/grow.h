/* Growing a cache: choosing the arena, the shape and the number of new slabs, and what to try
 * before giving up. */
#pragma once

#include "daemon/heap/heap.h"

enum {
	/* Freed large objects stay ready while they are few, and a small part of the heap. */
	READY_LARGE_OBJECTS = 32,
	READY_LARGE_PART = 8,
};

/* Each finishes the job, or leaves it waiting in a queue. */
void grow_start(struct heap *heap, struct heap_job *job);
void grow_continue(struct heap *heap, struct heap_job *job);

bool too_many_ready(const struct heap *heap, uint64_t objects, uint64_t bytes);
