/* A handle's connection to the daemon: making it, through the socket's path or through the door
 * (daemon/control/door.h), and the greeting. The caller has the handle's rpc_mutex.
 *
 * -ECONNRESET, -ECONNREFUSED and -ENOENT say that the daemon is away, and may come back. */
#pragma once

#include "client/timeout.h"
#include "proto/call.h"

/* Finds the daemon for a new handle, and does not wait for one to appear. */
int connection_open(struct slub_heap *heap, const char *path, struct failure *failure);

/* Connects anew if the connection has gone or is the parent's, and finishes the greeting. After
 * -ETIMEDOUT or -EINTR, the next call goes on waiting where this one stopped. */
int connection_ensure(struct slub_heap *heap, struct patience *patience, struct failure *failure);

/* Waits until a reply has begun to arrive. */
int connection_await(struct slub_heap *heap, struct patience *patience, struct failure *failure);
/* Reads that reply, and returns 0 even if it refuses. `fds` is NULL outside a guard. */
int connection_receive(struct slub_heap *heap, Slubd__Reply **reply, struct frame_fds *fds,
		       const struct patience *patience, struct failure *failure);

/* Keeps the door. */
void connection_close(struct slub_heap *heap);
