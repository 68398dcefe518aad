/* The part of the load that is a pool of workers. Every thread submits jobs, claims them, and
 * replies to inboxes. The board records who has each job, and how far it has come. */
#pragma once

#include "tests/fault/soak/board.h"

enum {
	JOBS_IN_HAND = 2,
};

struct load;

void jobs_step(struct load *load);
/* Ends the thread's claims, and closes its inbox. */
void jobs_finish(struct load *load);

/* Does the jobs that are left. Verifies that no job or reply is missing, and that the transient
 * channels have gone. No client is at work. */
void jobs_audit(slub_heap *heap);
