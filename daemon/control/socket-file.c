/* Theory: claiming a path.
 * A socket that refuses a connection is stale, unless its daemon is between bind() and listen().
 * So the test, the removal, bind() and listen() all happen under a lock on PATH.lock. From then on
 * a successful connect() shows that the path is in use, and the lock's file is removed. A daemon
 * removes its socket before it stops listening, so it never removes a successor's. */
#include "daemon/control/socket-file.h"

#include "proto/socket-path.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>

enum {
	GRACE_MS = 500,
};

static bool path_is(const char *path, dev_t device, ino_t inode)
{
	struct stat status;

	return lstat(path, &status) == 0 && status.st_dev == device && status.st_ino == inode;
}

static int fail_in_use(struct failure *failure, const char *path)
{
	return fail(failure, -EADDRINUSE,
		    "the socket %s is in use; stop the daemon there, or name another with --socket",
		    path);
}

/* Returns the lock's descriptor. */
static int lock_take(const char *lock_path, const char *path, struct failure *failure)
{
	for (;;) {
		AUTO_CLOSE int fd = open(
			lock_path, O_RDWR | O_CREAT | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC, 0600);
		struct stat status;

		if (fd < 0 || fstat(fd, &status) < 0)
			return fail(failure, -errno, "cannot create the socket %s: %s: %m", path,
				    lock_path);
		if (!S_ISREG(status.st_mode) || status.st_size)
			return fail(failure, -EEXIST,
				    "%s is not a lock of slubd; move it, or name another socket",
				    lock_path);
		if (flock(fd, LOCK_EX | LOCK_NB) < 0)
			return errno == EWOULDBLOCK
				       ? fail_in_use(failure, path)
				       : fail(failure, -errno, "cannot lock %s: %m", lock_path);
		/* The last holder may have removed the file since it was opened here. */
		if (path_is(lock_path, status.st_dev, status.st_ino))
			return fd_take(&fd);
	}
}

/* Returns 0 if nobody listens, or an errno. A listener gets `grace_ms` in which to close. */
static int socket_probe(const struct sockaddr_un *address, int grace_ms)
{
	AUTO_CLOSE int probe = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

	if (probe >= 0 && connect(probe, (const struct sockaddr *)address, sizeof(*address)) == 0) {
		poll(&(struct pollfd){ .fd = probe }, 1, grace_ms);
		return EADDRINUSE;
	}
	if (errno == EAGAIN || errno == EPROTOTYPE)
		return EADDRINUSE;
	return errno == ECONNREFUSED || errno == ENOENT ? 0 : errno;
}

static int stale_remove(const struct sockaddr_un *address, struct failure *failure)
{
	const char *path = address->sun_path;
	struct stat status;

	if (lstat(path, &status) < 0)
		return 0;
	if (!S_ISSOCK(status.st_mode))
		return fail(failure, -ENOTSOCK,
			    "%s exists and is not a socket; move it, or name another with --socket",
			    path);
	/* A daemon that is killed as it starts a child leaves its socket open until that child
	 * runs. */
	errno = socket_probe(address, GRACE_MS) ? socket_probe(address, 0) : 0;
	if (errno == EADDRINUSE)
		return fail_in_use(failure, path);
	if (errno)
		return fail(failure, -errno, "cannot tell whether the socket %s is in use: %m",
			    path);
	if (unlink(path) < 0 && errno != ENOENT)
		return fail(failure, -errno, "cannot remove the stale socket %s: %m", path);
	return 0;
}

static int socket_file_bind(struct socket_file *file, gid_t group, struct failure *failure)
{
	const char *path = file->address.sun_path;
	AUTO_CLOSE int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	struct stat status;

	if (fd < 0)
		return fail(failure, -errno, "cannot make a socket: %m");

	/* Nobody can connect before listen(), and the file has its group by then. */
	mode_t mask = umask(group == GROUP_NONE ? 0177 : 0117);
	int bound = bind(fd, (const struct sockaddr *)&file->address, sizeof(file->address));

	umask(mask);
	if (bound < 0 || lstat(path, &status) < 0)
		return fail(failure, -errno, "cannot create the socket %s: %m", path);
	file->fd = fd_take(&fd);
	file->device = status.st_dev;
	file->inode = status.st_ino;
	if (group != GROUP_NONE && lchown(path, (uid_t)-1, group) < 0)
		return fail(failure, -errno,
			    "cannot give the socket %s to group %u: %m; is this account a member?",
			    path, group);
	/* The kernel lowers the backlog to net.core.somaxconn. */
	if (listen(file->fd, INT_MAX) < 0)
		return fail(failure, -errno, "cannot listen on %s: %m", path);
	return 0;
}

int socket_file_init(struct socket_file *file, const char *path, gid_t group,
		     struct failure *failure)
{
	const char *chosen = socket_path_chosen(path);
	char lock_path[sizeof(file->address.sun_path) + sizeof(".lock")];
	int error = chosen ? socket_path_set(&file->address, chosen, failure)
			   : socket_path_of_user(&file->address, true, failure);

	file->fd = -1;
	file->adopted = false;
	if (error)
		return error;
	snprintf(lock_path, sizeof(lock_path), "%s.lock", file->address.sun_path);

	AUTO_CLOSE int lock = lock_take(lock_path, file->address.sun_path, failure);

	if (lock < 0)
		return lock;
	error = stale_remove(&file->address, failure);
	if (!error)
		error = socket_file_bind(file, group, failure);
	if (error)
		socket_file_deinit(file);
	unlink(lock_path);
	return error;
}

int socket_file_adopt(struct socket_file *file, int fd, gid_t *group, struct failure *failure)
{
	socklen_t size = sizeof(file->address) - 1;
	struct stat status;

	*file = (struct socket_file){ .fd = fd, .adopted = true };
	if (getsockname(fd, (struct sockaddr *)&file->address, &size) < 0 ||
	    fcntl(fd, F_SETFL, O_NONBLOCK) < 0)
		return fail(failure, -errno, "cannot use the socket that systemd passed: %m");
	if (stat(file->address.sun_path, &status) < 0)
		return fail(failure, -errno,
			    "cannot find the file '%s' of the socket that systemd passed: %m",
			    file->address.sun_path);
	if (*group == GROUP_NONE && status.st_mode & S_IWGRP)
		*group = status.st_gid;
	return 0;
}

void socket_file_deinit(struct socket_file *file)
{
	if (file->fd >= 0 && !file->adopted &&
	    path_is(file->address.sun_path, file->device, file->inode))
		unlink(file->address.sun_path);
	fd_closep(&file->fd);
}
