/* The door lets a client reconnect when it can no longer use the socket's path, because it has
 * given up its privileges or changed its root.
 *
 * The door is a pair of datagram sockets. Each client gets the outside end once it is admitted, and
 * its forked children inherit that. To connect, a client makes a socket pair and sends one end
 * through the door; SO_PEERCRED still tells who made the pair. So the door admits only processes
 * that were admitted before, or got the door from one that was. Each heap has its own door, which
 * lies in the descriptor store, so that it stays open while a killed daemon is replaced. */
#pragma once

#include "daemon/heap/store/settings.h"

/* The names of both ends in the store begin with this. */
#define DOOR_NAME "door."

struct door {
	int inside;
	int outside;
};

/* Takes the heap's door from the store, or makes one and puts it there. */
int door_init(struct door *door, struct fd_store *store, uint64_t heap_id, struct failure *failure);
void door_deinit(struct door *door);

/* Returns the next connection, or a negative errno if the next datagram is missing or has none. */
int door_accept(const struct door *door);
