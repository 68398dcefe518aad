/* A child process that the daemon keeps running: starting it, ending it, and replacing it.
 *
 * The child's standard input is a socket to the daemon, and it inherits no other descriptor of the
 * daemon's. It has a session of its own. So a signal to the daemon's process group misses it, and
 * nobody who waits for the end of the daemon's output waits for it. */
#pragma once

#include "proto/frame.h"

#include <sys/types.h>

struct event_base;

struct child {
	pid_t pid;	/* 0 while there is no process */
	int connection; /* non-blocking, and -1 while there is no process */
	struct event *timer;
	int64_t replaced_at;
};

#define CHILD_NONE ((struct child){ .connection = -1 })

/* child_replace() will call `start`, as a timer of libevent does. */
int child_init(struct child *child, struct event_base *events,
	       void (*start)(int none, short what, void *context), void *context);
/* Ends the process. Accepts CHILD_NONE. */
void child_deinit(struct child *child);

/* Runs the program that the descriptor `program` has open, or slubd itself for -1. The frame
 * `first`, with `fds`, is in the socket before the process exists. */
int child_spawn(struct child *child, int program, char *const words[], struct frame first,
		const struct frame_fds *fds);
/* Describes an error of child_spawn(). */
const char *child_spawn_failure(int error);

/* Kills the process, if there is one, and returns its wait status. */
int child_end(struct child *child);

/* Has `start` called soon, or after a second if the last start `failed`. */
void child_replace(struct child *child, bool failed);
