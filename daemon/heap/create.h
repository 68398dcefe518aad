/* The decisions about a new heap, which --check-config predicts by making them too. They need only
 * the settings and the topology of the storage. */
#pragma once

#include "daemon/heap/heap.h"
#include "daemon/heap/store/storage.h"

/* Checks all nodes at once, so that the error can give one command that mends them all. */
int create_check_hugetlb(const struct storage *storage, struct failure *failure);
/* Lays the heap out. With `fits_size`, it first lowers the size to what the memory allows. */
int create_plan(struct storage *storage, bool fits_size, struct ledger_constants *constants,
		struct failure *failure);
/* Returns the bytes that each object of such a cache would take (cache-open.c). */
uint64_t create_stride(const struct heap_settings *settings, const struct heap_cache_spec *spec);
