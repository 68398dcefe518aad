/* A private daemon's home: the directory that has its socket and its log.
 *
 * The daemon and its keeper share a flock() on the home. If both are killed at once, a later
 * private daemon sees from the missing lock that it may remove the home. The lock also keeps
 * systemd-tmpfiles away. Other cleaners of /tmp ignore it, so a home may have to be made again. */
#pragma once

#include "base/failure.h"

#include <stdbool.h>
#include <sys/un.h>

#define HOME_SOCKET "control"
#define HOME_LOG "log"

struct home {
	int fd; /* has the lock, or is -1 */
	char path[sizeof(((struct sockaddr_un *)0)->sun_path) - sizeof("/" HOME_SOCKET) + 1];
};

/* Makes a new home. If it `is_shared`, other accounts can reach the files in it. */
int home_make(struct home *home, bool is_shared, struct failure *failure);
/* Takes over `fd`, an earlier daemon's home. The path comes from the address of `socket`. */
void home_adopt(struct home *home, int fd, int socket);
/* Makes the directory again if it has gone. Returns a locked descriptor, or a negative errno. */
int home_remake(const struct home *home, bool is_shared);
void home_remove(const struct home *home);
/* Removes this account's abandoned homes beside this one. Any thread may call it. */
void home_sweep(const struct home *home);
