/* What a client has in the heap when the daemon is killed, and the proof that all of it stands. */
#pragma once

#include "tests/fault/crash/stock.h"

#define WORLD_SIZE MIB
/* Small slabs keep the daemon's loops short. */
#define WORLD_WITH(classes)                                                                     \
	ARGS("--size", "1M", "--size-classes", classes, "--min-order", "1", "--max-order", "1", \
	     "--quarantine", "0.1", "--dma-quarantine", "600")
#define WORLD_ARGUMENTS WORLD_WITH("kernel")
#define WORLD_QUARANTINE (100 * MILLISECOND)
#define WORLD_SLAB (8 * KIB)

struct world {
	const struct slubd *slubd;
	slub_heap *heap;
	slub_owner owner;
	uint64_t size;
	uint64_t pinned; /* in slabs that a request has left, and that serve no other cache */
	struct stock general;
	struct stock cached;	/* in a named cache */
	struct stock meanwhile; /* allocated while the daemon is away */
	slub_ref offered;
	slub_ref published;
	slub_heap *doomed; /* another client, which ends while the daemon is away */
};

/* Waits for the daemon to listen. */
void world_init(struct world *world, const struct slubd *slubd);

/* Takes every object that is to be had without a daemon, and ends the other client. */
void world_go_on_alone(struct world *world);

/* Objects, owners, caches, names and refs stand, the check passes, and the rest of the heap can be
 * allocated. Ends the world. */
void world_verify(struct world *world);
