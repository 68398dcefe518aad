#include "client/connection.h"

#include "base/clock.h"
#include "proto/socket-path.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <sys/socket.h>

void connection_close(struct slub_heap *heap)
{
	kept_socket_close(&heap->socket);
	heap->process.connection = CONNECTION_NONE;
}

/* A reply is written at once, so its rest is late only if the daemon is stopped in between. */
int connection_receive(struct slub_heap *heap, Slubd__Reply **reply, struct frame_fds *fds,
		       const struct patience *patience, struct failure *failure)
{
	int error =
		call_receive(heap->socket.fd, reply, fds, clock_now() + patience->left, failure);

	if (error || (*reply)->error != ETIMEDOUT)
		return error;
	/* The daemon gave up on this process, which had been stopped. */
	reply_freep(reply);
	return -ECONNRESET;
}

int connection_await(struct slub_heap *heap, struct patience *patience, struct failure *failure)
{
	struct slice slice;
	int ready;

	do {
		struct pollfd socket = { .fd = heap->socket.fd, .events = POLLIN };

		slice = slice_begin(patience, INT64_MAX);

		struct timespec length = clock_timespec(slice.length);

		ready = ppoll(&socket, 1, &length, NULL);
		if (ready < 0 && errno != EINTR)
			return call_fail(failure, -errno);
		if (ready < 0 && patience->interruptible)
			return fail(failure, -EINTR, "a signal ended the wait for slubd");
	} while (slice_end(patience, slice, ready <= 0));
	if (ready > 0)
		return 0;
	if (heap->process.connection == CONNECTION_GREETING)
		return fail(failure, -ETIMEDOUT,
			    "slubd is stopped or not running at %s, and did not answer in time",
			    heap->address.sun_path);
	return call_fail(failure, -ETIMEDOUT);
}

static bool descriptor_is_left(int any)
{
	AUTO_CLOSE int copy = fcntl(any, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);

	return copy >= 0;
}

/* Takes over `fd`, the result of connecting, and sends the Hello. */
static int greeting_begin(struct slub_heap *heap, int fd, struct failure *failure)
{
	Slubd__Hello hello = SLUBD__HELLO__INIT;
	Slubd__Request request = SLUBD__REQUEST__INIT;

	/* The backlog is full, which is to be waited out like a restart. */
	if (fd == -ETIMEDOUT)
		return -ECONNRESET;
	if (fd < 0)
		return fd;

	int error = kept_socket_set(&heap->socket, fd);

	if (error)
		return call_fail(failure, error);
	hello.protocol_version = PROTOCOL_VERSION;
	hello.layout_version = SHM_VERSION;
	hello.heap_id = heap->id;
	hello.wants_door = heap->door.fd < 0 && descriptor_is_left(heap->socket.fd);
	request.body_case = SLUBD__REQUEST__BODY_HELLO;
	request.hello = &hello;
	error = call_send(heap->socket.fd, &request, clock_now(), failure);
	heap->process.connection = error ? CONNECTION_NONE : CONNECTION_GREETING;
	return error;
}

static int greeting_finish(struct slub_heap *heap, const struct patience *patience,
			   struct failure *failure)
{
	FD_GUARDED;
	__attribute__((cleanup(frame_fds_close))) struct frame_fds fds = { .count = 0 };
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = connection_receive(heap, &reply, &fds, patience, failure)
			    ?: call_outcome(reply, SLUBD__REPLY__BODY_WELCOME, failure);

	if (error == -ENOTRECOVERABLE)
		store_ordered(&heap->is_lost, true);
	if (error)
		return error;
	heap->id = reply->welcome->heap_id;
	error = fds.count ? kept_socket_set(&heap->door, fd_take(&fds.fds[0])) : 0;
	if (error)
		return call_fail(failure, error);
	heap->process.connection = CONNECTION_READY;
	return 0;
}

/* Returns this process's end of a new connection. */
static int door_knock(int door)
{
	int ends[2];

	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, ends) < 0)
		return -errno;

	AUTO_CLOSE int own = ends[0];
	AUTO_CLOSE int daemons = ends[1];

	return frame_send(&(struct frame){ 0 }, door, &(struct frame_fds){ { daemons }, 1 })
		       ?: fd_take(&own);
}

/* The door comes first, since the path may now be closed to this process, or lead elsewhere. */
static int connection_renew(struct slub_heap *heap, struct failure *failure)
{
	FD_GUARDED;

	connection_close(heap);

	int fd = kept_socket_is_open(&heap->door) ? door_knock(heap->door.fd) : -ENOTCONN;

	/* Others have knocked, and the daemon has yet to answer them. */
	if (fd == -EAGAIN)
		return -ECONNRESET;
	if (fd == -ENOTCONN || fd == -ECONNREFUSED || fd == -ECONNRESET || fd == -EPIPE)
		kept_socket_close(&heap->door);
	if (fd < 0) {
		int knock_error = fd;

		fd = call_connect(&heap->address, clock_now(), failure);
		if (fd < 0 && heap->door.fd >= 0)
			return call_fail(failure, knock_error);
	}
	return greeting_begin(heap, fd, failure);
}

int connection_ensure(struct slub_heap *heap, struct patience *patience, struct failure *failure)
{
	int error = 0;

	if (heap->process.connection == CONNECTION_NONE || !kept_socket_is_open(&heap->socket)) {
		error = connection_renew(heap, failure);
		if (error)
			return error;
		patience_note_request(patience);
	}
	if (heap->process.connection != CONNECTION_GREETING)
		return 0;
	error = connection_await(heap, patience, failure);
	if (error)
		return error;
	error = greeting_finish(heap, patience, failure);
	if (error)
		connection_close(heap);
	return error;
}

/* The path should still serve after chdir(). One that would grow too long stays as it is. */
static void address_make_absolute(struct sockaddr_un *address)
{
	char directory[sizeof(address->sun_path)];
	char path[2 * sizeof(address->sun_path)];
	struct failure ignored;

	if (address->sun_path[0] == '/' || !getcwd(directory, sizeof(directory)))
		return;
	snprintf(path, sizeof(path), "%s/%s", directory, address->sun_path);
	socket_path_set(address, path, &ignored);
}

int connection_open(struct slub_heap *heap, const char *path, struct failure *failure)
{
	FD_GUARDED;
	int error = greeting_begin(heap, call_find(path, &heap->address, clock_now(), failure),
				   failure);

	if (error && error != -ECONNRESET)
		return error;
	address_make_absolute(&heap->address);
	return 0;
}
