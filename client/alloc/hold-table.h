/* This process's entries in its table of holds (shm/hold.h). It has an identity. None of this takes
 * a lock, and only a table's growth makes a system call. */
#pragma once

#include "client/handle/heap.h"
#include "shm/hold.h"

/* Stores where it put the hold. Fails with -ENOBUFS or -EOVERFLOW at the limits, or -ENOMEM. */
int hold_table_add(struct slub_heap *heap, uint64_t key, uint64_t **entry);

/* False if there is no such hold. One that has protected nothing yet must name the `entry` that it
 * got, for a search may have passed that already, and must still find the others; else NULL. */
bool hold_table_remove(struct slub_heap *heap, uint64_t key, uint64_t *entry);

/* Returns the entry that has `key`, or NULL. */
uint64_t *hold_table_find(struct slub_heap *heap, uint64_t key);
