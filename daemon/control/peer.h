/* Connections. Moves frames between sockets and requests, and bounds what a peer can hold on to:
 * time, memory and descriptors. Leaves the meaning of a frame to request.c. */
#pragma once

#include "base/failure.h"

#include <sys/queue.h>
#include <sys/socket.h>

struct door;
struct event_base;
struct heap;
struct reporter;

struct peer_limits {
	size_t connections;
	int64_t patience;   /* for the Hello, for the rest of a frame, and for a reply to be read */
	size_t reply_bytes; /* of all the replies that wait for room in a socket */
	size_t unread_fds;  /* sent to one process and not yet received */
};

struct peers {
	struct event_base *events;
	struct heap *heap;
	/* These two are the caller's, who sets them. The door may be NULL. */
	struct reporter *reporter;
	const struct door *door;
	struct peer_limits limits;
	LIST_HEAD(, peer) all;
	LIST_HEAD(, peer) carriers; /* whose sockets may hold descriptors */
	size_t count;
	size_t reply_bytes;
	size_t unread_fds;
};

/* Sets the limits that docs/protocol.md states. */
void peers_init(struct peers *peers, struct event_base *events, struct heap *heap);
void peers_deinit(struct peers *peers);

/* Serves `fd` from now on, and owns it unless this fails. */
int peers_add(struct peers *peers, int fd, const struct ucred *credentials,
	      struct failure *failure);

/* Leaves a refusal in a new connection, and closes it. */
void peer_turn_away(int fd, int error, const struct failure *failure);
