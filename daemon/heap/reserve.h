/* The daemon's side of reserves (client/reserve.h). The count is recorded first, and slabs that
 * are marked as kept are then granted until they meet it, so a repeated request finishes the work.
 */
#pragma once

#include "daemon/heap/heap.h"

/* Checks the request of a job that grows a reserve, and records its count, once. */
int reserve_begin(struct heap *heap, struct heap_job *job);
/* Puts back the count from before a job that has failed. */
void reserve_undo(struct heap *heap, const struct heap_job *job);

/* The objects in kept slabs, less those that the reserve needs. */
int64_t reserve_surplus(const struct heap *heap, uint32_t cache);
