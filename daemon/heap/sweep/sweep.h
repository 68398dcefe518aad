/* The sweep: one pass over the state words of every slab, on a thread of its own. It reclaims what
 * dead clients owned, drains CPU lists, and counts. The thread reaches all that it may touch
 * through its `struct sweep`, which the event loop leaves alone during a pass.
 *
 * Theory.
 * Reclaiming: a word or a freeze is dead if it names a client that had ended when the sweep began,
 *             or one that the ledger no longer has. A client enters the ledger before it gets its
 *             identity, and leaves only once it has been swept. The sweep decides that a holder is
 *             dead first, and only then loads the word that it changes.
 * Staleness:  the event loop grants and retires slabs meanwhile, which is harmless. What the sweep
 *             does to a word depends on that word alone. A mark is only a hint. The loop checks
 *             again each slab that the sweep proposes to retire.
 * Trust:      bounds come from the ledger, never from the control file. */
#pragma once

#include "base/bitmap.h"
#include "daemon/heap/registry/registry.h"
#include "daemon/heap/sweep/held.h"

struct drain {
	const struct shm_view *view;
	uint32_t possible_cpus;
	struct drain_word *words;
	size_t count;
	/* This counts the CPUs that were offline, outside the cpuset, or busy past the deadline, in
	 * the last drain that had work. */
	uint32_t unreachable_cpus;
};

/* Adds a word to the drain (drain.c). Without room, it stays on its CPU until a later drain. */
void drain_add(struct drain *drain, uint32_t cpu, uint32_t index, uint32_t mark);
/* Drains the words that were added, and forgets them. */
void drain_run(struct drain *drain);

struct swept_slab {
	uint32_t id;
	bool reclaimed; /* it had objects of a dead client */
};

struct swept_slabs {
	struct swept_slab *all; /* with room for every slab */
	size_t count;
};

/* What one sweep is to do. */
struct sweep_plan {
	uint32_t slab_count;
	uint32_t cache_count;
	uint32_t client_count;
	bool probes; /* ask the kernel about each client, rather than wait for its watcher */
	bool audits; /* check the red zones and poison of every slab, not only of the empty ones */
	uint64_t doomed_caches[BITMAP_WORDS(SHM_MAX_CACHES)];  /* free their damaged objects */
	uint64_t drained_caches[BITMAP_WORDS(SHM_MAX_CACHES)]; /* drain all their lists */
	uint64_t reaped_caches[BITMAP_WORDS(SHM_MAX_CACHES)];  /* drain their idle lists */
	uint64_t attached[BITMAP_WORDS(SHM_MAX_CLIENTS)];
	uint64_t ended[BITMAP_WORDS(SHM_MAX_CLIENTS)]; /* the sweep adds those that it probes */
};

struct sweep {
	/* The sweep only reads these structs. It writes to the control file and to objects. */
	const struct slab_catalog *catalog;
	const struct ledger *ledger;
	const struct shm_view *view;
	const struct heap_settings *settings;
	int client_locks;

	struct sweep_plan plan;
	bool cancelled; /* the loop may set this at any time */

	/* These are the results. */
	struct pool_counts *counts; /* in the order of the pools */
	struct usage usage;
	struct channel_survey queues;
	uint16_t holds[SHM_MAX_CLIENTS]; /* of each attached client */
	struct swept_slabs free_slabs;
	uint64_t damage;	    /* the objects that failed their audit */
	int64_t cost;		    /* in CPU time */
	int64_t quarantine_ends_at; /* the earliest end of a quarantine, or 0 */

	/* The rest is private to the sweep. */
	int64_t now; /* later than every death that it acts on */
	uint64_t disconnected[BITMAP_WORDS(SHM_MAX_CLIENTS)]; /* ended by slub_disconnect() */
	bool found_killed; /* some client ended without slub_disconnect() */
	struct swept_slabs draining;
	struct drain drain;
	struct held held;
};

/* The event loop calls these two. */
int sweep_init(struct sweep *sweep, const struct registry *registry);
void sweep_deinit(struct sweep *sweep);

/* This is the task of the sweep's worker, and takes a `struct sweep`. */
void sweep_run(void *context);

/* The pass over the rings of the channels (queued.c). */
void queues_survey(const struct slab_catalog *catalog, struct channel_survey *survey);

/* The scan of one slab (scan.c). */
struct scan {
	struct ledger_slab slab;
	struct shm_slab described;
	uint64_t *words;
	uint32_t id;
	uint32_t first_word;
	uint32_t arena;
	uint32_t debug; /* the flags of its cache */
	bool for_dma;
	bool takes_reads; /* some of its objects may be large enough for direct I/O */

	/* What the scan has found so far. */
	uint32_t free;
	uint32_t on_cpu;
	uint32_t active;
	uint32_t quarantined;
	uint32_t deferred;
	uint64_t active_bytes;
	uint64_t checksum;
	bool reclaimed;
};

/* Returns false if there is no slab `id`, or if its cache was created after the sweep began. */
bool scan_begin(const struct sweep *sweep, uint32_t id, struct scan *scan);
void scan_run(struct sweep *sweep, struct scan *scan);
