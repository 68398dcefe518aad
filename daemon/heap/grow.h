/* The job of growing a cache: choosing the arena, and what to try before giving up. */
#pragma once

#include "daemon/heap/heap.h"

/* Each finishes the job, or leaves it waiting in a queue. */
void grow_start(struct heap *heap, struct heap_job *job);
void grow_continue(struct heap *heap, struct heap_job *job);
