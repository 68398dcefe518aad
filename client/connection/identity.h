/* A process's identity in the heap.
 *
 * Theory: an identity lives as long as a lock on one byte of the control file. The daemon takes the
 * lock through an open file description of its own and passes that on. The client maps it with
 * MADV_DONTFORK and closes it, so that the mapping alone keeps the lock. It then lasts through
 * closed descriptors and stops, no child inherits it, and it goes with the address space, at death
 * or exec, when no thread can write to the heap any more. */
#pragma once

#include "client/connection/rpc.h"

/* Maps the heap too, the first time. `flags` are those of slub_connect(). */
int identity_attach(struct slub_heap *heap, unsigned flags, struct timeout *timeout);

/* For a forked child. `flags` are those of an allocation. */
int identity_renew(struct slub_heap *heap, unsigned flags);

static inline int identity_ensure(struct slub_heap *heap, unsigned flags)
{
	return likely(identity_holder(heap)) ? 0 : identity_renew(heap, flags);
}
