/* The job of destroying a cache or an alias. */
#pragma once

#include "daemon/heap/heap.h"

/* Each moves the job to another queue, or finishes it. */
void destroy_start(struct heap *heap, struct heap_job *job);
void destroy_continue(struct heap *heap, struct heap_job *job);

/* As the last sweep counted them: those that keep a cache from being destroyed. */
uint64_t cache_objects_out(const struct heap *heap, uint32_t cache);
