/* The part of a cycle that decides which empty slabs are to go, and retires them (cycle.h). */
#pragma once

#include "daemon/heap/heap.h"

/* After a walk. Unless it `tidies`, only slabs that a death emptied, or that a job wants, will go.
 */
void surplus_judge(struct heap *heap, bool tidies);

/* Returns whether it has finished. */
bool surplus_retire_some(struct heap *heap, int64_t deadline);
