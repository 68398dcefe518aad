/* The directory of this process's open heaps, for slub_heap_of() and for forks. */
#pragma once

#include "client/handle/heap.h"

/* Lists a handle that has mapped its heap. Fails with -EMFILE. */
int directory_add(struct slub_heap *heap);

/* Takes a handle off the list, if it is there. Returns false if a fork has borrowed it, and that
 * fork must then close it. */
bool directory_remove(struct slub_heap *heap);

/* Whether a handle with SLUB_INHERIT_HOLDS has ever been listed. */
bool directory_has_inheriting(void);

/* These two return the next handle with SLUB_INHERIT_HOLDS from `*position` on, which starts at 0,
 * or NULL. The first borrows it, so that it stays mapped. The second finds those that are borrowed.
 * Only one thread at a time may borrow. */
struct slub_heap *directory_borrow_next(uint32_t *position);
struct slub_heap *directory_next_borrowed(uint32_t *position);

/* Returns false if the program has closed the handle meanwhile. */
bool directory_give_back(struct slub_heap *heap);
