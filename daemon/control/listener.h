/* The listener accepts connections on the control socket and at the door, and makes a peer of each
 * one that is admitted. The socket admits root, the daemon's account, and the members of one group.
 * Its file's mode says the same, but whoever owns the file can change that. */
#pragma once

#include "daemon/control/door.h"

#include <sys/types.h>

struct event_base;
struct heap;
struct listener;
struct reporter;

/* `socket` is non-blocking. It and the door stay the caller's. `group` may be GROUP_NONE.
 * `door` and `reporter` may be NULL while the heap has an obstacle, as all requests are refused. */
int listener_new(struct listener **listenerp, struct event_base *events, int socket,
		 const struct door *door, struct heap *heap, struct reporter *reporter, gid_t group,
		 struct failure *failure);

/* Accepts on `socket` from now on, in place of the former one. */
void listener_move(struct listener *listener, int socket);

/* Closes every peer and cancels their jobs. Accepts NULL. */
void listener_free(struct listener *listener);
