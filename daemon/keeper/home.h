/* A private daemon's home: the directory that has its sockets and its log.
 *
 * Each daemon and keeper of the heap has a shared flock() on the home. So whoever gets an exclusive
 * one may remove it: the last of them as it ends or, if all were killed at once, a later private
 * daemon. The lock also keeps systemd-tmpfiles from ageing the files out. */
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
/* Takes over `fd`, which another process has locked. Returns false if that is not a home. */
bool home_adopt(struct home *home, int fd);
/* Removes the home, whoever else has it locked. */
void home_remove(const struct home *home);
/* Gives up the lock, and removes the home if that was the last. */
void home_leave(struct home *home);
/* Removes this account's abandoned homes beside this one. Any thread may call it. */
void home_sweep(const struct home *home);
