#include "proto/call.h"

#include "base/clock.h"
#include "proto/socket-path.h"

#include <errno.h>
#include <grp.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>

enum {
	HIGHEST_ERRNO = 4095,
};

int call_fail(struct failure *failure, int error)
{
	if (error == -ETIMEDOUT)
		return fail(failure, error, "slubd did not answer in time; is it stopped?");
	if (error == -ECONNRESET || error == -EPIPE)
		return fail(failure, -ECONNRESET, "slubd closed the connection");
	if (error == -EMFILE || error == -ETOOMANYREFS)
		return fail(failure, error,
			    "no descriptors are left to reach slubd and receive the heap; raise "
			    "ulimit -n");
	if (error == -ENFILE)
		return fail(failure, error,
			    "the system has no descriptors left; raise fs.file-max");
	errno = -error;
	return fail(failure, error, "the connection to slubd failed: %m");
}

static int fail_access(const char *path, struct failure *failure)
{
	struct stat status;
	struct group group;
	struct group *found = NULL;
	char room[4096];

	if (stat(path, &status) < 0)
		return fail(failure, -EACCES, "this account may not enter the directory of %s",
			    path);
	if (!(status.st_mode & S_IWGRP))
		return fail(failure, -EACCES,
			    "only the account with uid %u may connect to %s; start slubd with "
			    "--group to admit others",
			    status.st_uid, path);
	getgrgid_r(status.st_gid, &group, room, sizeof(room), &found);
	return fail(failure, -EACCES, "only members of the group %s (gid %u) may connect to %s",
		    found ? found->gr_name : "of the socket", status.st_gid, path);
}

int call_wait(int socket, short events, int64_t deadline)
{
	for (;;) {
		struct pollfd wanted = { .fd = socket, .events = events };
		int64_t now = clock_now();
		struct timespec left = clock_timespec(deadline > now ? deadline - now : 0);
		int ready = ppoll(&wanted, 1, deadline == CALL_FOREVER ? NULL : &left, NULL);

		if (ready >= 0)
			return ready ? 0 : -ETIMEDOUT;
		if (errno != EINTR)
			return -errno;
	}
}

int call_connect(const struct sockaddr_un *address, int64_t deadline, struct failure *failure)
{
	AUTO_CLOSE int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

	if (fd < 0)
		return call_fail(failure, -errno);
	while (connect(fd, (const struct sockaddr *)address, sizeof(*address)) < 0) {
		if (errno == ENOENT || errno == ECONNREFUSED)
			return fail(failure, -errno,
				    "no slubd listens on %s (%m); start one, or set SLUB_SOCKET",
				    address->sun_path);
		if (errno == EACCES)
			return fail_access(address->sun_path, failure);
		if (errno != EAGAIN)
			return fail(failure, -errno, "cannot connect to slubd at %s: %m",
				    address->sun_path);
		if (clock_now() >= deadline)
			return call_fail(failure, -ETIMEDOUT);
		/* The backlog is full, and a Unix socket cannot be polled for room in it. */
		poll(NULL, 0, 1);
	}
	return fd_take(&fd);
}

int call_find(const char *path, struct sockaddr_un *address, int64_t deadline,
	      struct failure *failure)
{
	const char *chosen = socket_path_chosen(path);
	int result = chosen ? socket_path_set(address, chosen, failure)
			    : socket_path_of_user(address, false, failure);

	if (!result)
		result = call_connect(address, deadline, failure);
	if (chosen || (result != -ENOENT && result != -ECONNREFUSED && result != -EACCES))
		return result;

	/* If the system's socket is missing too, the failure of the user's own is reported. */
	struct failure second;

	socket_path_set(address, SOCKET_PATH_SYSTEM, &second);

	int fallback = call_connect(address, deadline, &second);

	if (fallback == -ENOENT)
		return result;
	if (fallback < 0)
		*failure = second;
	return fallback;
}

int call_hello(int socket, uint32_t layout_version, uint64_t *heap_id, int64_t deadline,
	       struct failure *failure)
{
	const Slubd__Request *hello =
		REQUEST_WITH(HELLO, hello, .protocol_version = PROTOCOL_VERSION,
			     .layout_version = layout_version, .heap_id = *heap_id);
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = call(socket, hello, SLUBD__REPLY__BODY_WELCOME, &reply, deadline, failure);

	if (!error)
		*heap_id = reply->welcome->heap_id;
	return error;
}

int call_send_frame(int socket, struct frame *frame, int64_t deadline)
{
	int error = 0;

	while (!error && (error = frame_send(frame, socket, NULL)) == -EAGAIN)
		error = call_wait(socket, POLLOUT, deadline);
	return error;
}

int call_receive_frame(int socket, struct frame *frame, struct frame_fds *fds, int64_t deadline)
{
	int error = -EAGAIN;

	while (error == -EAGAIN)
		error = call_wait(socket, POLLIN, deadline)
				?: frame_receive(frame, socket, FRAME_MAX_REPLY, fds);
	return error;
}

int call_send(int socket, const Slubd__Request *request, int64_t deadline, struct failure *failure)
{
	__attribute__((cleanup(frame_deinit))) struct frame frame = { 0 };
	int error = frame_pack(&frame, &request->base, FRAME_MAX_REQUEST);

	if (error == -EMSGSIZE)
		return fail(failure, -EINVAL, "the request is above the limit of %d bytes",
			    FRAME_MAX_REQUEST);
	error = error ?: call_send_frame(socket, &frame, deadline);
	/* A daemon that refuses a peer at once may have left its reason to be read. */
	if (!error || error == -EPIPE)
		return 0;
	return call_fail(failure, error);
}

int call_receive(int socket, Slubd__Reply **reply, struct frame_fds *fds, int64_t deadline,
		 struct failure *failure)
{
	__attribute__((cleanup(frame_deinit))) struct frame frame = { 0 };
	int error = call_receive_frame(socket, &frame, fds, deadline);

	if (error && error != -EMSGSIZE)
		return call_fail(failure, error);
	*reply = error ? NULL : slubd__reply__unpack(NULL, frame.length, frame.body);
	if (!*reply)
		return fail(failure, -EPROTO, "what listens on the socket does not speak as slubd");
	return 0;
}

int call_outcome(const Slubd__Reply *reply, Slubd__Reply__BodyCase expected,
		 struct failure *failure)
{
	if (reply->error)
		return fail(failure, reply->error > HIGHEST_ERRNO ? -EPROTO : -(int)reply->error,
			    "%s", reply->reason);
	if (expected != SLUBD__REPLY__BODY__NOT_SET && reply->body_case != expected)
		return fail(failure, -EPROTO, "slubd's reply does not answer the request");
	return 0;
}

int call(int socket, const Slubd__Request *request, Slubd__Reply__BodyCase expected,
	 Slubd__Reply **reply, int64_t deadline, struct failure *failure)
{
	int error = call_send(socket, request, deadline, failure);

	if (!error)
		error = call_receive(socket, reply, NULL, deadline, failure);
	return error ? error : call_outcome(*reply, expected, failure);
}
