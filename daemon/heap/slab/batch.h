/* One growth of a pool: the shape, the colour and the number of its new slabs. */
#pragma once

#include "daemon/heap/heap.h"

/* What each new object takes. */
uint64_t batch_stride(const struct heap *heap, const struct heap_job *job);

/* Returns 0, -EAGAIN while pages are being backed, or -ENOMEM if the arena has no room. The others
 * are described in the job: -EPERM if pages cannot be locked, and -ENOSPC at any other limit. */
int batch_grant(struct heap *heap, struct heap_job *job, uint32_t arena);
