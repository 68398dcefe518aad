/* Grants slabs to caches, and retires empty ones.
 *
 * Theory.
 * Invariant: a descriptor without a slab is frozen by the daemon, and all its words are RETIRED.
 * Granting:  commit the slab to the ledger, write its descriptor and its page map, set its words
 *            FREE, and thaw it.
 * Retiring:  freeze the slab, see that every word is FREE, set them RETIRED, clear its page map,
 *            and erase it from the ledger. Taking a FREE object needs the freeze, so no client can
 *            take one meanwhile.
 * Resizing:  freeze a large object's slab, replace its record, write its descriptor, and thaw it.
 * Crash:     each of these, if interrupted, leaves a slab that is in the ledger and frozen by the
 *            daemon. The next daemon sets its RETIRED words FREE and thaws it. */
#pragma once

#include "daemon/heap/store/files.h"
#include "daemon/heap/store/ledger.h"
#include "daemon/heap/store/types.h"
#include "shm/group.h"

struct pool;
struct slabs;

/* The catalog is the part of the slab layer that other threads may read. The event loop changes it
 * meanwhile, so a reader copies records with ledger_read() and shapes with shape_copy(). */
struct slab_catalog {
	const struct ledger *ledger;
	const struct shm_view *view;
	const struct cache *caches;
	const struct side_room *side_rooms; /* by slab */
	const struct files *files;	    /* or NULL if the contents of objects cannot be read */
};

int slabs_load(struct slabs *slabs, struct failure *failure);
int slabs_restore(struct slabs *slabs);
/* Frees all that the layer has allocated, however far it has loaded. */
void slabs_deinit(struct slabs *slabs);

/* Makes a slab of free, backed pages, and stores its number in `*id`. The caller fills in all of
 * `slab` except `mark` and `leaf_position`. `length` is a large object's, or 0. Returns 0 or
 * -ENOMEM. */
int slab_grant(struct slabs *slabs, uint32_t arena, struct ledger_slab *slab, uint32_t length,
	       uint32_t *id, struct failure *failure);
/* Moves the end of a large object's slab, which the caller has frozen. Any pages that it gains are
 * free and backed. Returns 0 or -ENOMEM. */
int slab_resize(struct slabs *slabs, uint32_t id, uint32_t pages);

/* Returns whether the slab, which must exist, has been used and is empty again. One that was never
 * used is still wanted by the client that asked for it. */
bool slab_is_spent(const struct slabs *slabs, uint32_t id);
/* Returns false unless slab `id` exists, is empty and can be frozen. */
bool slab_retire(struct slabs *slabs, uint32_t id);
/* Retires every slab of the cache, or retires none and returns false. */
bool slabs_retire_all(struct slabs *slabs, uint32_t cache);

/* Returns what the descriptor of slab `id` should hold, apart from what its freezers write. */
struct shm_slab slab_describe(const struct slabs *slabs, uint32_t id);
/* Returns the same from a copy of the slab's record. Any thread may call this. */
struct shm_slab catalog_describe(const struct slab_catalog *catalog, uint32_t id,
				 const struct ledger_slab *slab);

/* Does slab_describe() for the slab that has word `index`. Returns false if no object has it. */
bool slab_describe_word(const struct slabs *slabs, uint32_t index, struct shm_slab *slab);

/* Returns the descriptor whose run has word `index`, or 0. Any thread may call this. */
uint32_t catalog_find(const struct slab_catalog *catalog, uint32_t index);

/* Returns the bytes that the object of word `index` takes, with its members if it is a root, or 0
 * if there is none. It is right only if the object is not freed meanwhile. Any thread may call
 * this. */
uint64_t catalog_measure(const struct slab_catalog *catalog, uint32_t index);

/* These read a group's record and nodes (shm/group.h), for any thread. The first returns whether
 * the record has its seal. The second returns the node's word, or 0 if it is none of that root's.
 * The third returns what the members take, or 0 if the word is no root. */
bool catalog_read_group(const struct slab_catalog *catalog, uint32_t root, struct shm_group *group);
uint64_t catalog_read_node(const struct slab_catalog *catalog, uint32_t root, uint32_t index,
			   struct shm_group_node *node);
uint64_t catalog_measure_members(const struct slab_catalog *catalog, uint32_t index);

/* Returns the slab that has this mark of a leaf, or 0. Any thread may call this. */
uint32_t catalog_slab_at(const struct slab_catalog *catalog, uint32_t mark);

/* Growth (grow-step.c). */

struct grow_step {
	uint32_t cache;
	uint32_t arena;
	uint64_t most_objects;
	bool settles; /* accept smaller, more wasteful slabs if the usual size does not fit */
};

/* Returns the bytes that each new object takes. */
uint64_t growth_stride(const struct slabs *slabs, uint32_t cache, const struct heap_growth *growth);
/* Grants a batch of slabs, and names the first in `growth`. Returns 0, -EAGAIN while pages are
 * being backed, or -ENOMEM if the arena has no room. Only two errors come with a `failure`: -EPERM
 * if pages cannot be locked, and -ENOSPC at any other limit. */
int grow_step_run(struct slabs *slabs, const struct grow_step *step, struct heap_growth *growth,
		  struct failure *failure);

/* What large objects do not use: freed slabs, and tails (large.c). */

/* A slab's count of takes, and since when it is known to have had that. */
struct large_use {
	uint32_t takes;
	int64_t since;
};

/* Prepares for a growth of `cache`. It retires the freed large objects that the growth shows to be
 * unwanted, and sets the growth's `room`. Returns true if they are debugged, in which case a sweep
 * must retire them. */
bool large_prepare(struct slabs *slabs, uint32_t cache, struct heap_growth *growth);
/* Lengthens the slab `growth->extends`. Returns 0, -EAGAIN while pages are being backed, or -ENOMEM
 * if the slab cannot grow where it is. */
int large_extend(struct slabs *slabs, struct heap_growth *growth);
/* Returns whether the slab is a large object's, has never been taken, and fits the growth. */
bool large_awaits(const struct slabs *slabs, uint32_t id, const struct heap_growth *growth);

/* Returns whether freed large objects of this many bytes are too many to keep for long. */
bool large_is_surplus(const struct slabs *slabs, uint32_t arena, uint64_t bytes);
/* Returns for how long the slab is known to have been neither taken nor resized. */
int64_t large_idle_time(struct slabs *slabs, uint32_t id, int64_t now);
/* Takes back the tail of a large object that is in use. Returns false if the slab was busy. */
bool large_trim(struct slabs *slabs, uint32_t id);

/* The empty slabs of other caches (surplus.c). */

struct surplus_cursor {
	uint64_t granted_pages; /* in the arena, ever */
	uint32_t credit;	/* the slabs and pools that may yet be examined */
	uint32_t cache;
	struct surplus_pass {
		uint32_t position; /* in that cache's partial set */
		uint32_t empty_slabs;
		uint32_t busy_slabs;
	} pass;
};

/* Retires empty slabs beyond `min_partial`, as far as earlier growth has paid for the search. */
void surplus_retire(struct slabs *slabs, uint32_t arena, uint32_t growing_cache);
void surplus_note_growth(struct slabs *slabs, struct pool *pool, uint32_t arena, uint64_t pages);

/* The slabs of DMA caches (dma.c). These functions ignore those of other caches. */

struct dma {
	uint64_t *pages; /* a bit for each locked page; NULL until the first lock */
	uint32_t ranges;
};

/* Returns 0 or -ENOMEM. */
int dma_lock(struct slabs *slabs, uint32_t arena, const struct ledger_slab *slab,
	     struct failure *failure);
void dma_unlock(struct slabs *slabs, uint32_t arena, const struct ledger_slab *slab);
bool dma_lacks_lock(const struct slabs *slabs, uint32_t arena, const struct ledger_slab *slab);
