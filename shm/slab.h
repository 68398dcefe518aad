/* Slabs: taking FREE objects out of them, and putting objects back.
 *
 * Theory: freezing. A thread freezes a slab to take its FREE objects. That is a try-lock which
 * nobody ever waits for. Putting an object back needs no freeze.
 * Invariant: Only the freezer, who is named in `frozen_by`, writes a slab's FREE words. A slab's
 *            descriptor changes only while the daemon has frozen it.
 * Writers:   Anyone may swap `frozen_by` from 0 to its own holder, and tries another slab if that
 *            fails. Only the freezer stores 0 again, or the daemon after the freezer's death. A
 *            retired descriptor stays frozen.
 * Order:     The freeze acquires and the thaw releases, so each freezer sees the last one's words.
 * Crash:     The slab stays frozen until its freezer is reclaimed, and other clients use other
 *            slabs.
 *
 * Theory: large objects. Each has a slab of its own, but uses only its first `length` pages. The
 * rest is its tail. So a freed slab serves a range of sizes, and an object can grow in place.
 * Invariant: The object, and what it counts toward a quota, end at `length`. Nobody uses the tail.
 * Writers:   Whoever takes the object, and then its owner, sets `length`. The daemon lengthens the
 *            slab on request, and takes the tail back when it is idle or memory is short. Each of
 *            them freezes the slab first, so `length` never exceeds the slab.
 * Index:     A leaf of the pool's partial set has slabs of one size class, and its place in its
 *            branch is that class. So the marks of a branch say which classes have freed slabs.
 * Crash:     The daemon's change is one commit in the ledger, and a growth is one store. A shrink
 *            has more steps: it may find a new reader and go back, or zero what it gives up. So
 *            the owner keeps `old_length` until it is done. If it dies, the daemon restores that
 *            length before it thaws the slab. */
#pragma once

#include "shm/cpu-list.h"
#include "shm/footprint.h"

enum {
	SLAB_MAX_BATCH = 256,
	LARGE_CLASSES = 64,
	LARGE_FINE_ORDER = 6, /* from this order on, each doubling has four classes */
	/* A search gives up after this many freed large objects that do not suit. The request for
	 * growth that follows then retires them. */
	LARGE_MOST_UNSUITABLE = 256,
};

/* Returns the size class of a large object's slab. `bytes` is at least a page. */
static inline uint32_t large_class(uint64_t bytes)
{
	uint32_t order = log2_floor(bytes >> SHM_PAGE_SHIFT);
	uint32_t quarter = (uint32_t)(bytes >> (order + SHM_PAGE_SHIFT - 2)) % 4;

	if (order < LARGE_FINE_ORDER)
		return order;
	return MIN(LARGE_FINE_ORDER + 4 * (order - LARGE_FINE_ORDER) + quarter, LARGE_CLASSES - 1);
}

/* Returns the largest freed slab that may serve `size` bytes. The wider the choice, the fewer slabs
 * mixed sizes need. A very large object gets little, since its place in the heap matters. */
static inline uint64_t large_limit(uint64_t size)
{
	return size + MAX(size / 4, MIN(3 * size, 8 * MIB));
}

/* Returns the tail that a freed slab must offer a growing object, which would else soon move again.
 */
static inline uint64_t large_least_room(uint64_t size)
{
	return size / 4;
}

static inline bool slab_freeze(struct shm_slab *slab, uint32_t by)
{
	uint32_t nobody = 0;

	return compare_swap(&slab->frozen_by, &nobody, by);
}

static inline void slab_thaw(struct shm_slab *slab)
{
	store_release(&slab->frozen_by, 0);
}

struct slab_request {
	struct cpu_lists lists;
	uint32_t serial; /* of the cache */
	uint32_t arena;
	uint32_t holder;
	/* About how many objects to move: one to `holder`, and the rest to this CPU's list. */
	uint32_t batch;
	/* These are set for a large or a packed object, and are 0 otherwise. */
	uint64_t size;
	uint64_t align;
	uint64_t room; /* the least tail, for a large object that is growing */
};

/* Whether the slab belongs to the pool that is asked for. That can change unless it is frozen. */
static inline bool slab_is_of(const struct slab_request *request, const struct shm_slab *slab)
{
	return load_relaxed(&slab->serial) == request->serial &&
	       load_relaxed(&slab->cache) == request->lists.cache &&
	       load_relaxed(&slab->arena) == request->arena;
}

/* Freezes a slab for a client. A descriptor's first word never changes. */
static inline bool slab_freeze_for(const struct slab_request *request, struct shm_slab *slab)
{
	footprint_add(view_footprint(request->lists.view, request->holder),
		      load_relaxed(&slab->first_word));
	return slab_freeze(slab, request->holder);
}

/* Takes an object from slab `id`. Returns false if the slab is frozen, full or unsuitable. */
bool slab_take(struct slab_request *request, uint32_t id, struct shm_object *object);

/* Tries `*active_slab`, then the pool's partial set, and makes the slab that served active. */
bool slab_take_any(struct slab_request *request, uint32_t *active_slab, struct shm_object *object);

/* Tries `fresh_slab` whatever its tail, then `*next_slab`, then the smallest freed large object
 * that suits. Either number may be 0. It leaves a guess for the next call in `*next_slab`. */
bool slab_take_large(const struct slab_request *request, uint32_t fresh_slab, uint32_t *next_slab,
		     struct shm_object *object);

/* Frees an object whose word only the caller may write, without a CPU list. */
void slab_put(const struct shm_view *view, const struct shm_object *object);

/* Frees a shared object for a caller without an identity. `debug` is its cache's flags. Returns
 * false if the word has changed, and `object->word` then has the new one. `member_bytes` is what a
 * root's members take, which the caller measures, since the daemon may not trust group_of(). */
bool slab_put_shared(const struct shm_view *view, uint32_t debug, const struct shm_slab *slab,
		     struct shm_object *object, uint64_t member_bytes);
