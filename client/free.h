/* Freeing, for the calls that find their object by other means than its address. */
#pragma once

#include "client/heap.h"

/* Frees an object that anyone may write, unless its word has changed; `object->word` then has the
 * new value. */
bool object_free_shared(struct slub_heap *heap, struct shm_object *object);
