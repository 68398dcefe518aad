/* The two halves of this process's table of holds: the shared one (shm/hold.h), and the handle's.
 */
#pragma once

#include "client/handle/heap.h"
#include "shm/hold.h"

static inline uint32_t *holds_shared(const struct slub_heap *heap)
{
	return heap->view.holds[heap_slot(heap)].entries;
}

/* Takes a key, or the private half of an entry. */
static inline uint32_t hold_index(uint64_t key)
{
	return (uint32_t)(key >> 32);
}

/* Adds a level to a table that has `levels`. Fails with -ENOMEM. */
int holds_grow(struct slub_heap *heap, uint32_t levels);

/* These serve a forked child, whose private half is still the parent's. It either clears that, or
 * makes its new identity hold the same, which can fail as holds_grow() does. */
uint32_t holds_count(const struct slub_heap *heap);
void holds_clear(struct slub_heap *heap);
int holds_inherit(struct slub_heap *heap);
