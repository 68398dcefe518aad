/* Where the control socket is, for the daemon and for its peers. */
#pragma once

#include "base/failure.h"

#include <sys/un.h>

#define SOCKET_PATH_SYSTEM "/run/slubd/control"

/* Returns 0, -EINVAL for an empty path or -ENAMETOOLONG. */
int socket_path_set(struct sockaddr_un *address, const char *path, struct failure *failure);

/* Returns `given` if it is not NULL, else $SLUB_SOCKET, else NULL. */
const char *socket_path_chosen(const char *given);

/* This user's own socket: $XDG_RUNTIME_DIR/slubd/control, or /tmp/slubd-UID/control. With `create`
 * its directory is made. Returns -EACCES if another account could have put a socket there. */
int socket_path_of_user(struct sockaddr_un *address, _Bool create, struct failure *failure);
