/* One mixed workload with kills. A pre-fork server's workers allocate objects of many sizes, fill
 * the heap, hold a published object and pass messages through a channel, and each checks every byte
 * that it is given. Workers and the daemon are killed meanwhile. In the end nothing may be left. */
#pragma once

#include "tests/support/client.h"

struct surroundings {
	struct slubd *slubd;	    /* not yet running */
	const char *const *options; /* for the daemon */
	/* Each may be NULL. They run in the daemon's process before it is executed, and in each
	 * worker after its fork. */
	void (*prepare_daemon)(void);
	void (*prepare_worker)(void);
	bool workers_connect; /* each has a handle of its own, and not its parent's */
	const char *shortage; /* words of the message with which the heap refuses to be filled */
};

void workload_run(const struct surroundings *surroundings);
