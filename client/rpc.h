/* Requests to the daemon, one at a time for each handle. The connection is made again whenever it
 * is found to be gone, and a request that got no reply is repeated, so every request is harmless to
 * repeat. */
#pragma once

#include "client/timeout.h"
#include "proto/call.h"

/* These record their failures for slub_last_error(). */

/* The first connection, which does not wait for a daemon to appear. */
int rpc_open(struct slub_heap *heap, const char *path);
void rpc_close(struct slub_heap *heap);

/* The caller frees `*reply` in any case. A `patience` of NULL is the whole timeout. */
int rpc_call(struct slub_heap *heap, const Slubd__Request *request, Slubd__Reply__BodyCase expected,
	     Slubd__Reply **reply, struct patience *patience);

struct rpc_attach {
	const Slubd__Request *request;
	/* Runs inside a guard (descriptor.h). The descriptors are closed afterwards. */
	int (*adopt)(struct slub_heap *heap, const Slubd__Attached *attached,
		     const struct frame_fds *fds, unsigned flags, struct failure *failure);
	unsigned flags;
};

/* Does nothing if another thread got the identity first. A request that has timed out stays out,
 * and the next call takes its reply. */
int rpc_attach(struct slub_heap *heap, const struct rpc_attach *attach, struct patience *patience);
