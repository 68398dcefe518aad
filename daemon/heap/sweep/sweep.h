/* The sweep: one walk over the words of every slab, in a thread of its own.
 *
 * Theory.
 * Reclaiming: a word or a freeze is dead if it names a client that had ended when the walk began,
 *             or one that the ledger no longer has. A client leaves the ledger only once it is
 *             swept, and is in it before it has an identity. The verdict comes before the load
 *             that it acts on.
 * Staleness:  the event loop grants and retires meanwhile. That is harmless, since what the walk
 *             does to a word depends on the word alone, a mark is only a hint, and the loop looks
 *             again at each slab that the walk proposes to retire.
 * Trust:      bounds come from the ledger, never from the control file. */
#pragma once

#include "daemon/heap/store/ledger.h"
#include "daemon/heap/sweep/drain.h"
#include "daemon/heap/sweep/held.h"
#include "daemon/heap/sweep/holdings.h"
#include "daemon/heap/sweep/queued.h"

struct heap;

/* What a walk found in a pool. */
struct tally {
	uint64_t active_objects;
	uint64_t active_bytes;
	uint64_t cpu_objects;
	uint64_t damaged_objects;
	uint64_t quarantined_objects; /* for DMA */
	uint64_t deferred_objects;    /* in quarantine, and reported as free */
	uint64_t deferred_slab_bytes; /* of the slabs that only those keep from being empty */
	uint64_t partial_slabs;
	uint64_t full_slabs;
	uint64_t free_slabs; /* with every word FREE */
	uint64_t free_slab_bytes;
	uint64_t checksum;     /* tells whether the pool is in use */
	bool has_free_objects; /* in a slab that is not frozen */
};

struct swept_slab {
	uint32_t id;
	bool reclaimed; /* it had objects of a dead client */
};

struct swept_slabs {
	struct swept_slab *all; /* with room for every slab */
	size_t count;
};

struct sweep {
	/* What to do. */
	const struct heap *heap;
	uint32_t slab_count;
	uint32_t cache_count;
	uint32_t client_count;
	bool probes; /* asks the kernel about each client, rather than wait for its watcher */
	bool audits; /* the red zones and poison of every slab, and not only of the empty ones */
	bool cancelled;
	uint64_t pardoned_caches[SHM_MAX_CACHES / 64]; /* whose damaged objects are freed */
	uint64_t drained_caches[SHM_MAX_CACHES / 64];
	uint64_t reaped_caches[SHM_MAX_CACHES / 64]; /* whose idle lists are drained */
	uint64_t attached[SHM_MAX_CLIENTS / 64];
	uint64_t ended[SHM_MAX_CLIENTS / 64];

	/* What it found. */
	struct tally *tallies; /* as the pools */
	struct holdings holdings;
	struct queue_survey queues;
	uint16_t holds[SHM_MAX_CLIENTS]; /* of each attached client */
	struct swept_slabs free_slabs;
	struct drain drain;
	uint64_t damage;	    /* the objects that failed their audit */
	int64_t cost;		    /* CPU time */
	int64_t quarantine_ends_at; /* the first that does, or 0 */

	int64_t now;				     /* later than every death that it acts on */
	uint64_t disconnected[SHM_MAX_CLIENTS / 64]; /* of the ended, by slub_disconnect() */
	bool found_killed;			     /* some other client has ended */
	struct swept_slabs draining;
	struct held held;
};

int sweep_init(struct sweep *sweep, const struct heap *heap);
void sweep_deinit(struct sweep *sweep);

void sweep_run(struct sweep *sweep);
