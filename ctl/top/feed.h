/* Fetches samples in a child process, so that the screen answers keys while the daemon, the
 * network or the resolver keeps it waiting, and can end the wait at any moment. */
#pragma once

#include "ctl/session.h"

struct feed {
	pid_t child; /* or 0 */
	int fd;	     /* readable when feed_receive() has something to do */
	struct frame frame;
};

/* The session's connection passes to the child. */
int feed_init(struct feed *feed, struct session *session, struct failure *failure);
void feed_deinit(struct feed *feed);

/* Asks for one sample. */
void feed_ask(const struct feed *feed);

/* Returns -EAGAIN until the answer is whole. That has statistics, or else an error and a reason. */
int feed_receive(struct feed *feed, Slubd__Reply **reply, struct failure *failure);
