/* What a client does to make the daemon change its ledger. These run in the client. */
#pragma once

#include "tests/fault/crash/world.h"

enum request_traits {
	GIVES_UP = 1 << 0, /* no daemon is to be reached until `make` has returned */
	ON_PACKED_HEAP = 1 << 1,
	NEEDS_RESERVE = 1 << 2, /* which fits the world only with few CPUs */
	/* Others cover most of its changes, so its loops are always thinned out, and the recoveries
	 * from it are not interrupted. */
	SAMPLED = 1 << 3,
};

struct request {
	const char *name;
	void (*prepare)(struct world *world);
	/* The daemon is killed during this one, which must end well all the same. */
	void (*make)(struct world *world);
	/* Checks the outcome, and takes out of the heap what the world does not expect. */
	void (*conclude)(struct world *world);
	uint32_t commits; /* that it must cause, as in struct change */
	unsigned traits;
};

/* The last has no name. */
extern const struct request requests[];
