/* The steps of holding that freeing and channels share. shm/hold.h has the protocol. */
#pragma once

#include "client/hold-table.h"

/* Takes an object from its owner, unless its word has changed; `object->word` then has the new
 * value. The process has an identity. The first is for a caller with a share, which keeps the
 * object; the second frees it if nobody holds it. */
bool object_lend(struct slub_heap *heap, struct shm_object *object);
bool object_free_held(struct slub_heap *heap, struct shm_object *object);

/* As hold_table_remove(), and frees the object if this was all that kept it. */
bool hold_drop(struct slub_heap *heap, uint64_t key, uint64_t *entry);

/* Whether the object is a broadcast one, of which this process has a share. */
bool share_is_held(struct slub_heap *heap, const struct shm_object *object);

/* For the holder of a share. The first counts one more ring that has the object, and returns the
 * ref to queue there; 0 if it can count no more. The second counts one less. */
uint64_t share_count_up(struct slub_heap *heap, uint32_t index);
void share_count_down(struct slub_heap *heap, uint64_t ref);
