/* The daemon's side of reserves (client/alloc/reserve.c). A request gets slabs that are marked as kept
 * until they meet its count, and only then is the count recorded. So one that fails, is given up or
 * is cut short by a crash changes nothing for the others, and a sweep takes its slabs back. */
#pragma once

#include "daemon/heap/heap.h"

/* For each step of a job that grows a reserve: checks its request, and shuts the CPU lists. */
int reserve_begin(struct heap *heap, struct heap_job *job);
/* How many more objects it needs in kept slabs. */
uint64_t reserve_shortfall(const struct heap *heap, const struct heap_job *job);
/* Records its count, once there is no shortfall. */
int reserve_commit(struct heap *heap, struct heap_job *job);
/* Gives the cache its CPU lists back if only jobs that have ended kept them shut. */
void reserve_settle(struct heap *heap, uint32_t cache);

/* The objects in kept slabs, less those that the reserve and the waiting jobs need. */
int64_t reserve_surplus(const struct heap *heap, uint32_t cache);
