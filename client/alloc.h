#pragma once

#include "client/heap.h"

enum {
	/* A general cache has no constructor. There this flag says that the object was asked for
	 * with an alignment, which slub_realloc() must keep. */
	HOLDER_ALIGNED = HOLDER_CONSTRUCTED,
};

static inline bool cache_is_general(const struct slub_heap *heap, uint32_t cache)
{
	return cache <= heap->view.header->class_count;
}

/* slub_alloc() with every choice, and without its fast path. */
void *alloc_slow(slub_heap *heap, size_t size, unsigned flags, size_t align, int node);
