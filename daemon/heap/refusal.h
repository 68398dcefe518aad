/* Telling a client why its cache cannot grow. */
#pragma once

#include "daemon/heap/heap.h"

uint64_t heap_free_bytes(const struct heap *heap);
/* The least that the job needs. */
uint64_t growth_bytes(const struct heap *heap, const struct heap_job *job);

/* Describes `cause`, the result of batch_grant(), in the job. Returns the client's error. */
int growth_refuse(struct heap *heap, struct heap_job *job, int cause);
