/* A process's identity in the heap.
 *
 * Theory: an identity lives as long as a lock on one byte of the control file. The daemon takes the
 * lock through a new open file description, and passes that to the client. The client maps it with
 * MADV_DONTFORK and closes the descriptor, so only the mapping keeps the lock. The lock therefore
 * survives SIGSTOP and a program that closes all descriptors, and no child inherits it. It goes
 * with the address space, at death or exec, when no thread can write to the heap any more. */
#pragma once

#include "client/connection/rpc.h"

/* Gets an identity, and the first time also maps the heap. `flags` are those of slub_connect(). */
int identity_attach(struct slub_heap *heap, unsigned flags, struct timeout *timeout);

/* Gets a forked child its own identity. `flags` are those of an allocation. */
int identity_renew(struct slub_heap *heap, unsigned flags);

static inline int identity_ensure(struct slub_heap *heap, unsigned flags)
{
	return likely(identity_holder(heap)) ? 0 : identity_renew(heap, flags);
}
