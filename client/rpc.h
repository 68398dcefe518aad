/* A handle's connection to the daemon. It is made again whenever it is found to be gone, and a
 * request that got no reply is repeated, so every request is harmless to repeat. */
#pragma once

#include "client/heap.h"
#include "proto/call.h"

enum {
	RPC_DEFAULT_TIMEOUT_MS = 5000,
};

/* What is left of a call's timeout, in ns. Only waiting for the daemon uses it up, so a client that
 * is stopped for a long time does not take its own delay for the daemon's. */
struct patience {
	int64_t left;
	bool waits;
	/* If set, it is asked now and then during a wait, and true ends the call as a timeout. */
	bool (*relieved)(void *context);
	void *context;
};

struct patience rpc_patience(const struct slub_heap *heap, unsigned flags);

/* The first connection, which does not wait for a daemon to appear. */
int rpc_open(struct slub_heap *heap, const char *path, struct patience *patience);
void rpc_close(struct slub_heap *heap);

/* These record their failures for slub_last_error(). The caller frees `*reply` in any case.
 * A `patience` of NULL is the whole timeout. */
int rpc_call(struct slub_heap *heap, const Slubd__Request *request, Slubd__Reply__BodyCase expected,
	     Slubd__Reply **reply, struct patience *patience);

struct rpc_attach {
	const Slubd__Request *request;
	/* Runs while no thread can fork, so that no child gets the descriptors, which are closed
	 * afterwards. */
	int (*adopt)(struct slub_heap *heap, const Slubd__Attached *attached,
		     const struct frame_fds *fds, unsigned flags, struct failure *failure);
	unsigned flags;
};

/* Does nothing if another thread got the identity first. */
int rpc_attach(struct slub_heap *heap, const struct rpc_attach *attach, struct patience *patience);
