/* Telling AddressSanitizer or valgrind's memcheck which bytes this process may use.
 *
 * A checker sees one process, so only what that process knows is forbidden: the objects that it
 * has freed, and the red zones of those that it has allocated. Another process may reuse such
 * memory, so each object that comes in through a call is allowed afresh. Under a checker the fast
 * paths are shut, and memcheck is told of an object as a block only while no ref to it is out. */
#pragma once

#include "client/handle/heap.h"

enum {
	CHECKER_RED_ZONE = 16,
};

bool checker_is_present(void);

/* Without memory for its bitmaps, objects are not checked. */
void checker_start(struct slub_heap *heap);
/* The process no longer owns anything that it did, after a fork or a disconnection. */
void checker_forget(struct slub_heap *heap);
void checker_stop(struct slub_heap *heap);

/* The rest is for a handle that `is_checked`. This allows the whole object, with its red zones. */
void checker_allow(const struct slub_heap *heap, const struct shm_object *object);
/* The caller has allocated it, and asked for `size` bytes; 0 is all of them. */
void checker_note_alloc(struct slub_heap *heap, const struct shm_object *object, uint64_t size);
/* The caller has become its only owner. */
void checker_note_take(struct slub_heap *heap, const struct shm_object *object);
/* Others may act on it from now on. This one suits any handle. */
void checker_note_offer(struct slub_heap *heap, const struct shm_object *object);
/* Before the word lets anyone allocate it. */
void checker_note_free(struct slub_heap *heap, const struct shm_object *object);
/* Returns `address`, having allowed the object around it unless this process has that already. */
void *checker_note_arrival(const struct slub_heap *heap, void *address);

static inline void *checker_admit(const struct slub_heap *heap, void *address)
{
	return unlikely(heap->is_checked) ? checker_note_arrival(heap, address) : address;
}
