/* Reaching behind a handle, to stand in for a thread that is stopped inside a call. */
#pragma once

#include "client/handle/heap.h"
#include "shm/slab.h"
#include "tests/support/client.h"

static inline uint32_t index_of(slub_heap *heap, void *object)
{
	return ref_index(got(slub_ref_of(heap, object)));
}

static inline struct shm_slab *slab_of(slub_heap *heap, void *object)
{
	return view_slab_of(&heap->view, index_of(heap, object));
}

/* It thaws when the handle's identity ends. */
static inline void slab_withhold(slub_heap *heap, struct shm_slab *slab)
{
	wait_until(slab_freeze(slab, heap->process.holder));
}
