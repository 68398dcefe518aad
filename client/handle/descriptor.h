/* The library's descriptors, in a program that may fork at any moment, may have closed its standard
 * streams, and may close every descriptor and reuse the numbers. */
#pragma once

#include <signal.h>
#include <stdbool.h>
#include <sys/types.h>

/* The priority of the constructor that registers the guards' fork handlers. */
#define FORK_WATCH_PRIORITY 101

/* The library makes and receives descriptors only inside a guard. During a guard no thread can
 * fork, so no child inherits a temporary descriptor, and the numbers 0 to 2 are all taken. Signals
 * and cancellation are blocked, so nothing inside a guard may wait for the daemon. */
struct fd_guard {
	sigset_t signals;
	int cancel_state;
	unsigned filled;
	bool in_fork;
};

struct fd_guard fd_guard_enter(void);
void fd_guard_leave(const struct fd_guard *guard);

#define FD_GUARDED \
	__attribute__((cleanup(fd_guard_leave), unused)) struct fd_guard fd_guard = fd_guard_enter()

/* Takes over `fd`, which may be a negative errno, and returns it or a negative errno. The
 * descriptor is moved if it got the number of a standard stream that another thread just closed. */
int fd_above_stdio(int fd);

/* A socket that stays open between calls. Its inode tells it from a file that took its number. */
struct kept_socket {
	int fd; /* or -1 */
	ino_t inode;
	dev_t device;
};

/* Takes over `fd`. Returns 0 or a negative errno. */
int kept_socket_set(struct kept_socket *kept, int fd);
bool kept_socket_is_open(const struct kept_socket *kept);
void kept_socket_close(struct kept_socket *kept);
