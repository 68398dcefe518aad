/* Peers: the local connections. This moves frames between their sockets and request.h, and bounds
 * the time, memory and descriptors that a peer can hold. It does not look into a frame. */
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
	int64_t timeout;    /* for the Hello, for the rest of a frame, and for a reply to be read */
	size_t reply_bytes; /* of all the replies that wait for room in a socket */
	size_t unread_fds;  /* sent to one process and not yet received */
};

struct peers {
	struct event_base *events;
	struct heap *heap;
	/* The caller sets these two, and owns them. The door may be NULL. */
	struct reporter *reporter;
	const struct door *door;
	struct peer_limits limits;
	LIST_HEAD(, peer) all;
	LIST_HEAD(, peer) fd_holders; /* the peers whose sockets may hold unread descriptors */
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

/* Writes a refusal to a new connection, and closes it. */
void peer_turn_away(int fd, int error, const struct failure *failure);
