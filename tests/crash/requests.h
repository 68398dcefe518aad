/* What a client does to make the daemon change its ledger. These run in the client. */
#pragma once

#include "tests/crash/world.h"

struct request {
	const char *name;
	void (*prepare)(struct world *world);
	/* The daemon is killed during this one, which must end well all the same. */
	void (*make)(struct world *world);
	/* Checks the outcome, and takes out of the heap what the world does not expect. */
	void (*conclude)(struct world *world);
	uint32_t commits; /* that it must cause, as in struct change */
	bool gives_up;	  /* no daemon is to be reached until `make` has returned */
};

/* The last has no name. */
extern const struct request requests[];
