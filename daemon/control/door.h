/* The door: the way back in for a client that can no longer use the socket's path, since it has
 * given up its privileges or changed its root.
 *
 * It is a pair of datagram sockets. Each client gets the outside end once it has been admitted, and
 * its forked children inherit that. To connect, a client makes a socket pair and sends one end
 * through the door; the kernel still tells who made it. So the door admits only processes that have
 * the heap mapped already, or were given it by one that has. It belongs to one heap, and lies in
 * the descriptor store, so that it stays open while a killed daemon is replaced. */
#pragma once

#include "daemon/heap/store/settings.h"

/* The names of both ends in the store begin with this. */
#define DOOR_NAME "door."

struct door {
	int inside;
	int outside;
};

/* Takes the heap's door from the store, or makes one and puts it there. */
int door_init(struct door *door, struct heap_store *store, uint64_t heap_id,
	      struct failure *failure);
void door_deinit(struct door *door);

/* Returns the connection that was sent next, or a negative errno if nothing or something else was.
 */
int door_accept(const struct door *door);
