#include "daemon/control/door.h"

#include "proto/frame.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/socket.h>

void door_deinit(struct door *door)
{
	fd_closep(&door->inside);
	fd_closep(&door->outside);
}

int door_init(struct door *door, struct fd_store *store, uint64_t heap_id, struct failure *failure)
{
	char inside[32], outside[32];
	int ends[2];

	snprintf(inside, sizeof(inside), DOOR_NAME "in.%" PRIx64, heap_id);
	snprintf(outside, sizeof(outside), DOOR_NAME "out.%" PRIx64, heap_id);
	*door = (struct door){ store->take(store, inside), store->take(store, outside) };
	if (door->inside >= 0 && door->outside >= 0)
		return 0;
	/* A daemon was killed between storing the two, or the store is full. */
	if (door->inside >= 0 || door->outside >= 0)
		store->drop(store, door->inside >= 0 ? inside : outside);
	door_deinit(door);
	if (socketpair(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0, ends) < 0)
		return fail(failure, -errno, "cannot make a socket for returning clients: %m");
	*door = (struct door){ ends[0], ends[1] };
	errno = -(store->put(store, inside, door->inside)
			  ?: store->put(store, outside, door->outside));
	return errno ? fail(failure, -EIO, "cannot put a socket into %s: %m", store->place) : 0;
}

static bool is_connection(int fd)
{
	struct sockaddr peer = { 0 };
	socklen_t peer_size = sizeof(peer);
	int type;
	socklen_t type_size = sizeof(type);

	return getpeername(fd, &peer, &peer_size) == 0 && peer.sa_family == AF_UNIX &&
	       getsockopt(fd, SOL_SOCKET, SO_TYPE, &type, &type_size) == 0 && type == SOCK_STREAM;
}

int door_accept(const struct door *door)
{
	__attribute__((cleanup(frame_deinit))) struct frame frame = { 0 };
	__attribute__((cleanup(frame_fds_close))) struct frame_fds fds = { .count = 0 };
	int error = frame_receive(&frame, door->inside, 0, &fds);

	if (error)
		return error;
	return fds.count == 1 && is_connection(fds.fds[0]) ? fd_take(&fds.fds[0]) : -EBADMSG;
}
