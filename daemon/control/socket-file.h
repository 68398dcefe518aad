/* The control socket's file: this claims its path, sets its mode, and removes it. */
#pragma once

#include "base/failure.h"

#include <stdbool.h>
#include <sys/types.h>
#include <sys/un.h>

#define GROUP_NONE ((gid_t)-1)

struct socket_file {
	int fd; /* listening and non-blocking, or -1 */
	struct sockaddr_un address;
	bool adopted; /* the file is systemd's */
	dev_t device;
	ino_t inode;
};

/* Listens on `path`, or on the default if that is NULL. Replaces a socket that nobody listens on,
 * and nothing else: -EADDRINUSE or -ENOTSOCK. No other thread may create a file meanwhile. */
int socket_file_init(struct socket_file *file, const char *path, gid_t group,
		     struct failure *failure);

/* Takes over `fd`, a listening socket whose file stays its maker's. If `group` is GROUP_NONE, it
 * becomes the file's group, provided that the file's mode lets that connect. */
int socket_file_adopt(struct socket_file *file, int fd, gid_t *group, struct failure *failure);

/* Removes the file if it was made here and is still this socket. Does nothing if `fd` is -1. */
void socket_file_deinit(struct socket_file *file);
