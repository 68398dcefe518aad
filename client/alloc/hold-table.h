/* This process's entries in its table of holds (shm/hold.h). The process must have an identity. No
 * call takes a lock, and only the table's growth makes a system call. */
#pragma once

#include "client/handle/heap.h"
#include "shm/hold.h"

/* Adds a hold, and stores its place in `*entry`. Fails with -ENOBUFS, -EOVERFLOW or -ENOMEM. */
int hold_table_add(struct slub_heap *heap, uint64_t key, uint64_t **entry);

/* Removes a hold, or returns false if there is none. `entry` is usually NULL. To undo an addition
 * that never took effect, pass the entry that it got: a concurrent search may already have passed
 * that entry, and must still find the process's other holds on the object. */
bool hold_table_remove(struct slub_heap *heap, uint64_t key, uint64_t *entry);

/* Returns the entry that has `key`, or NULL. */
uint64_t *hold_table_find(struct slub_heap *heap, uint64_t key);
