/* Tells a checker, AddressSanitizer or valgrind's memcheck, which bytes this process may use.
 *
 * A checker sees one process, so the library forbids only what that process knows: the objects that
 * it has freed, and the red zones of its own. Another process may reuse such memory, so every call
 * that returns an object allows its bytes again. Under a checker the fast paths are shut. Memcheck
 * tracks an object as a block only while no ref to it is out. */
#pragma once

#include "client/handle/heap.h"

enum {
	CHECKER_RED_ZONE = 16,
};

bool checker_is_present(void);

/* If there is no memory for the bitmaps, the heap goes unchecked. */
void checker_start(struct slub_heap *heap);
/* Forgets all objects, since a fork, a disconnection or the exit has ended their ownership. */
void checker_forget(struct slub_heap *heap);
void checker_stop(struct slub_heap *heap);

/* The rest needs a handle that `is_checked`. This allows an object and its red zones. */
void checker_allow(const struct slub_heap *heap, const struct shm_object *object);
/* The caller has allocated the object, and asked for `size` bytes, or for all if that is 0. */
void checker_note_alloc(struct slub_heap *heap, const struct shm_object *object, uint64_t size);
/* The caller has become the object's only owner. */
void checker_note_take(struct slub_heap *heap, const struct shm_object *object);
/* Other processes may act on the object from now on. This call accepts any handle. */
void checker_note_offer(struct slub_heap *heap, const struct shm_object *object);
/* The caller is freeing the object, and has not yet stored the word that lets others reuse it. */
void checker_note_free(struct slub_heap *heap, const struct shm_object *object);
/* Allows the object around `address`, unless this process already owns it. Returns `address`. */
void *checker_note_arrival(const struct slub_heap *heap, void *address);

static inline void *checker_admit(const struct slub_heap *heap, void *address)
{
	return unlikely(heap->is_checked) ? checker_note_arrival(heap, address) : address;
}
