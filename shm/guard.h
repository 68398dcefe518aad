/* Red zones and poison: writing them, and finding what has damaged them.
 *
 * Theory: an object's side record says which pattern its bytes should have.
 * Invariant: the state is LIVE or FREE only while that pattern is complete.
 * Writers:   whoever alone may write the object's word. It exchanges the state for UNKNOWN, changes
 *            the bytes, and stores the new state. Each change raises the state's count.
 * Auditors:  the daemon reads the state, looks at the bytes, and on damage adds REPORTED by CAS. So
 *            it reports only what was wrong in a steady state, and either it or the next writer
 *            reports a fault, never both.
 * Order:     the exchange comes before the writes, the new state releases them, and the auditor's
 *            CAS comes after its reads.
 * Crash:     the state stays UNKNOWN, in which no byte can be wrong. */
#pragma once

#include "shm/view.h"

/* Linux's values. */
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
	uint32_t left;	 /* the red zone before the object */
	uint64_t usable; /* the most that may be asked for */
	uint64_t end;	 /* of the red zone after it */
};

/* The daemon passes descriptors that it trusts. */
struct guarded guard_describe(const struct shm_view *view, const struct shm_cache *cache,
			      const struct shm_slab *slab, const struct shm_object *object);

/* The bytes that were asked for. */
uint64_t guard_size(const struct guarded *guarded);

/* A fault of `kind` with all that is known of the object. */
struct shm_fault guard_fault(const struct guarded *guarded, enum shm_fault_kind kind,
			     struct shm_track finder);

/* For the one writer of the word. These return false, having reported it, if the object is damaged
 * and is to be set aside. `reporter` is as for fault_post(). guard_release() may clear
 * HOLDER_CONSTRUCTED in `guarded->object.word`, which the caller then stores. */
bool guard_acquire(const struct guarded *guarded, uint64_t size, struct shm_track by,
		   uint32_t reporter);
bool guard_release(struct guarded *guarded, struct shm_track by, uint32_t reporter);

/* For the daemon, while the slab cannot be retired. Returns false if the object is damaged. */
bool guard_audit(const struct guarded *guarded, struct shm_track by);
