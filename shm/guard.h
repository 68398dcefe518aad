/* Red zones and poison: writing the patterns, and finding damage to them.
 *
 * Theory: the state in an object's side record says which pattern its bytes should have. It is
 * LIVE, FREE or UNKNOWN, and has a count that rises with each change.
 * Invariant: The state is LIVE or FREE only while that pattern is complete.
 * Writers:   The one thread that may write the object's word also changes the pattern. It exchanges
 *            the state for UNKNOWN, checks and rewrites the bytes, and stores the new state.
 * Audits:    The daemon reads the state, then the bytes. If they are damaged, it adds REPORTED to
 *            the state by CAS, which fails if a writer came between. So it reports only real
 *            damage, and a fault is reported by the daemon or the next writer, never by both.
 * Order:     The exchange comes before the writer's stores, and the new state releases them. The
 *            daemon's CAS comes after its reads.
 * Crash:     The state stays UNKNOWN, in which no byte counts as wrong. */
#pragma once

#include "shm/view.h"

/* These are the values that Linux uses. */
enum {
	POISON_FREE = 0x6b,
	POISON_END = 0xa5,
	RED_ZONE_FREE = 0xbb,
	RED_ZONE_LIVE = 0xcc,
};

/* An object of a debugged cache. */
struct guarded {
	const struct shm_view *view;
	struct shm_object object;
	struct shm_side *side; /* or NULL */
	uint32_t debug;
	uint32_t cache;
	uint32_t serial;
	uint32_t left;	 /* the size of the red zone before the object */
	uint32_t record; /* the bytes before `end` that a group's record takes, if this is a root */
	uint64_t usable; /* the most that may be asked for, with those */
	uint64_t end;	 /* where the red zone after it ends */
};

/* The daemon passes its own copies of `cache` and `slab`, since it cannot trust the shared ones. */
struct guarded guard_describe(const struct shm_view *view, const struct shm_cache *cache,
			      const struct shm_slab *slab, const struct shm_object *object);

/* Returns the number of bytes that were asked for. */
uint64_t guard_size(const struct guarded *guarded);

/* Adds an event on the object to the trace, if its cache is traced. */
void guard_trace(const struct guarded *guarded, enum shm_event_kind kind, struct shm_track track);

/* Returns a fault of `kind`, filled in with all that is known of the object. */
struct shm_fault guard_fault(const struct guarded *guarded, enum shm_fault_kind kind,
			     struct shm_track finder);

/* The word's one writer calls these at an allocation and at a free. If the object is damaged, they
 * report it and return false, and the caller sets it aside. `reporter` is as for fault_post().
 * guard_release() may clear HOLDER_CONSTRUCTED in `guarded->object.word`, for the caller to
 * store. */
bool guard_acquire(const struct guarded *guarded, uint64_t size, struct shm_track by,
		   uint32_t reporter);
bool guard_release(struct guarded *guarded, struct shm_track by, uint32_t reporter);

/* Reports any damage, and leaves the state UNKNOWN until the next guard_acquire(). */
void guard_suspend(const struct guarded *guarded, struct shm_track by, uint32_t reporter);

/* The daemon calls this while the slab cannot be retired. Returns false for a damaged object. */
bool guard_audit(const struct guarded *guarded, struct shm_track by);
