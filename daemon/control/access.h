/* Who may connect: root, the daemon's account, and the members of one group. The socket's mode says
 * the same, but anyone who owns the file can change that. */
#pragma once

#include "base/failure.h"

#include <stdbool.h>
#include <sys/socket.h>

#define GROUP_NONE ((gid_t)-1)

struct access {
	uid_t account;
	gid_t group;
	char needed[256]; /* in words; made once, as looking a name up may block */
};

void access_init(struct access *access, gid_t group);

/* Stores who connected `socket`. */
int access_identify(int socket, struct ucred *credentials, struct failure *failure);
/* Returns -EACCES if they are not admitted. */
int access_check(const struct access *access, int socket, const struct ucred *credentials,
		 struct failure *failure);
