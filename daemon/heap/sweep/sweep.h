/* A sweep is one pass over the state words of some slabs, on a thread of its own. It frees what no
 * process will free, drains CPU lists, and counts. The thread reaches all that it may touch through
 * its `struct sweep`, which the event loop leaves alone during a pass.
 *
 * Theory.
 * Kinds:      a reclaim scans the footprints of dead clients (shm/footprint.h), a sweep of caches
 *             scans the slabs of those caches, and an audit scans all. Only the audit needs no
 *             hint.
 * Reclaiming: a word or a freeze is dead if it names a client that the sweep is to reclaim, or one
 *             that the ledger no longer has. A client enters the ledger before it gets its
 *             identity, and leaves only once it has been reclaimed. The sweep decides that a holder
 *             is dead first, and only then loads the word that it changes.
 * Writers:    several sweeps may run at once, so that none waits for a longer one. A word that only
 *             the daemon may write is written under its slab's lock, which is private to the daemon
 *             and held for one slab at a time.
 * Staleness:  the event loop grants and retires slabs meanwhile. Whether a word is dead does not
 *             depend on its slab, a mark is only a hint, and the loop checks again each slab that
 *             the sweep proposes to retire.
 * Trust:      bounds come from the ledger, never from the control file. */
#pragma once

#include "base/bitmap.h"
#include "base/clock.h"
#include "daemon/heap/registry/registry.h"
#include "daemon/heap/sweep/held.h"
#include <string.h>

enum {
	SLAB_LOCKS = 64,
};

/* What all sweeps share. They only read the structs that it points to. */
struct sweep_common {
	const struct slab_catalog *catalog;
	const struct ledger *ledger;
	const struct shm_view *view;
	const struct heap_settings *settings;
	const struct client *clients; /* only for their `ended` */
	pthread_mutex_t *ring_locks;
	uint32_t possible_cpus;
	pthread_mutex_t slab_locks[SLAB_LOCKS];
	struct held held;
	/* This counts the running sweeps that have found a killed reader, and a restart until its
	 * first audit has ended. Nothing records who last held an object, so meanwhile each sweep
	 * assumes that it was that reader. */
	uint32_t killed_readers;
	bool cancelled; /* the loop may set this at any time */
};

struct drain {
	const struct shm_view *view;
	uint32_t possible_cpus;
	struct drain_word *words;
	size_t count;
	bool had_work;
	uint32_t unreachable_cpus; /* offline, outside the cpuset, or busy past the deadline */
};

/* Adds a word to the drain (drain.c). Without room, it stays on its CPU until a later drain. */
void drain_add(struct drain *drain, uint32_t cpu, uint32_t index, uint32_t mark);

/* Drains the words that were added, and forgets them. */
void drain_run(struct drain *drain);

struct swept_slab {
	uint32_t id;
	uint16_t cache;
	bool reclaimed; /* the sweep has freed some of its objects */
	bool has_tail;	/* it is not empty, but has a large object that does not fill it */
	int64_t quarantine_ends_at; /* the earliest end of a quarantine in it, or 0 */
};

struct swept_slabs {
	struct swept_slab *all;
	size_t count;
};

/* Returns false if memory is short. What that slab needs is then left for an audit. */
static inline bool swept_slabs_add(struct swept_slabs *slabs, struct swept_slab slab)
{
	struct swept_slab *all = array_extend(slabs->all, slabs->count, sizeof(*all));

	if (!all)
		return false;
	slabs->all = all;
	slabs->all[slabs->count++] = slab;
	return true;
}

static inline void swept_slabs_clear(struct swept_slabs *slabs)
{
	free(slabs->all);
	*slabs = (struct swept_slabs){ 0 };
}

enum sweep_kind {
	SWEEP_RECLAIM,
	SWEEP_CACHES,
	SWEEP_AUDIT,
};

/* What one sweep is to do. The sweep frees the two arrays. */
struct sweep_plan {
	enum sweep_kind kind;
	uint32_t slab_count;
	uint32_t cache_count;
	/* A reclaim scans the footprints of the clients `ended`, the strays, and the slabs `due`,
	 * in which a quarantine has ended. */
	uint64_t ended[BITMAP_WORDS(SHM_MAX_CLIENTS)];
	bool takes_strays;
	struct swept_slabs due;
	/* A sweep of caches scans the slabs in these leaves of their partial sets. */
	uint32_t *leaves;
	size_t leaf_count;
	bool checks_guards; /* of every debugged slab, not only of the empty ones */
	uint64_t doomed_caches[BITMAP_WORDS(SHM_MAX_CACHES)];  /* free their damaged objects */
	uint64_t drained_caches[BITMAP_WORDS(SHM_MAX_CACHES)]; /* drain all their lists */
	uint64_t reaped_caches[BITMAP_WORDS(SHM_MAX_CACHES)];  /* drain their idle lists */
};

/* What a sweep found in a pool, and what the event loop then decides for it (trim.c). */
struct swept_pool {
	struct pool_counts counts; /* of the slabs that it scanned */
	bool reclaimed;
	bool trimming;	    /* any surplus slab may go, not only those that the sweep emptied */
	uint64_t surplus;   /* empty slabs that are yet to be retired */
	int64_t idle_after; /* large objects' freed slabs and tails go once unused for this long */
};

/* Neighbouring words of a slab that had the same holder when they were read. */
struct span {
	uint16_t first;
	uint16_t count;
	uint32_t holder;
};

struct sweep {
	struct sweep_common *common;
	struct sweep_plan plan;

	/* These are the results. */
	uint64_t caches[BITMAP_WORDS(
		SHM_MAX_CACHES)]; /* whose pools are valid; the plan may add some */
	struct swept_pool *pools;
	struct swept_slabs free_slabs; /* and those with a tail */
	struct swept_slabs quarantined;
	uint64_t damage;   /* the objects whose red zones or poison were damaged */
	int64_t cost;	   /* in CPU time */
	bool found_killed; /* some client ended without slub_disconnect() */
	struct drain drain;
	struct usage *usage; /* only an audit has these two */
	struct channel_counts *channels;

	/* The rest is private to the sweep. */
	bool has_killed_reader;
	struct swept_slabs postponed; /* counted last, after the drain and the suspects */
	struct suspects lent;	      /* to be freed unless a reader holds them */
	struct suspects sent;	      /* by a dead client, to be undone unless a ring has them */
	struct suspects ending;	      /* roots whose members are to be freed */
	struct span spans[SHM_MAX_SLAB_OBJECTS];
};

/* The event loop calls these. */
void sweep_common_init(struct sweep_common *common, struct registry *registry);
int sweep_init(struct sweep *sweep, struct sweep_common *common);
void sweep_deinit(struct sweep *sweep);

/* This is the task of a worker, and takes a `struct sweep`. */
void sweep_run(void *context);

static inline struct swept_pool *sweep_pool(const struct sweep *sweep, uint32_t cache,
					    uint32_t arena)
{
	return &sweep->pools[(size_t)cache * sweep->common->view->arena_count + arena];
}

/* Adds a cache to those that the sweep has counts of. */
static inline void sweep_include(struct sweep *sweep, uint32_t cache)
{
	if (bitmap_test(sweep->caches, cache))
		return;
	bitmap_set(sweep->caches, cache);
	memset(sweep_pool(sweep, cache, 0), 0,
	       sweep->common->view->arena_count * sizeof(*sweep->pools));
}

/* The audit's pass over the rings (queued.c). With `resumes`, it only confirms what has been sent
 * since the last pass. */
void queues_survey(struct sweep *sweep, bool resumes);
/* Does that for one acknowledged channel. It adds each worker's claims to `usage`, if it is given.
 */
struct channel_counts cells_survey(const struct slab_catalog *catalog, uint32_t index,
				   const struct ledger_channel *record, struct usage *usage);

/* The audit's count of what each reader holds (count.c). */
void readers_count(struct sweep *sweep);

/* Ends the groups in `ending`, or has a reclaim do so if this sweep is none (group.c). */
void groups_end(struct sweep *sweep);

/* The scan of one slab (scan.c and count.c). */
struct scan {
	struct sweep *sweep;
	struct ledger_slab slab;
	struct shm_slab described;
	uint64_t *words;
	uint32_t id;
	uint32_t debug; /* the flags of its cache */
	bool for_dma;
	bool takes_reads; /* some of its objects may be large enough for direct I/O */
	bool reclaimed;
	/* These are from the last read of its words. */
	uint32_t span_count;
	uint64_t checksum;
	int64_t now; /* see scan_now() */
};

/* Returns false if there is no slab `id`, or if its cache was created after the sweep began. */
bool scan_begin(struct sweep *sweep, uint32_t id, struct scan *scan);

/* Does the same for the slab of the word `index`. */
static inline bool scan_begin_at(struct sweep *sweep, uint32_t index, struct scan *scan)
{
	return scan_begin(sweep, catalog_find(sweep->common->catalog, index), scan) &&
	       index - scan->described.first_word < scan->slab.objects;
}

/* Reads the slab's words into the sweep's spans. */
void scan_read(struct scan *scan);

/* Returns a time after that read, and so after each death and each start of a quarantine that the
 * words show. */
static inline int64_t scan_now(struct scan *scan)
{
	return scan->now = scan->now ?: clock_now();
}

static inline pthread_mutex_t *scan_lock(const struct scan *scan)
{
	return &scan->sweep->common->slab_locks[scan->id % SLAB_LOCKS];
}

/* Reclaims what the spans show to be dead, and reads them again. Returns whether it has added
 * suspects, whose fate the count must wait for. */
bool scan_reclaim(struct scan *scan);

/* Frees a suspect of the slab that no reader holds. */
void scan_settle(struct scan *scan, const struct suspect *suspect);

/* Frees the slab's orphans, and the members of groups that are ending. Returns whether it had any.
 */
bool scan_free_members(struct scan *scan);

/* Frees a node or the root of a group whose other members have gone. */
void scan_free_part(struct scan *scan, const struct suspect *part);

/* Counts the spans, and repairs the slab's mark. */
void scan_count(struct scan *scan);
