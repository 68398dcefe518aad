/* The table of caches, their aliases, and the CPU lists that each cache has been given. */
#pragma once

#include "base/copy.h"
#include "daemon/heap/store/ledger.h"
#include "daemon/heap/store/types.h"

struct slabs;

/* This is the daemon's private state for a cache's list on one CPU. */
struct cache_list {
	uint8_t pages; /* backed for its hints */
	bool idle;     /* the next audit is to drain it */
	uint32_t end;  /* as in the control file */
	uint32_t top;  /* when the last audit began */
	int64_t moved_at;
};

struct cache {
	const struct ledger_cache *record; /* NULL while the slot has no cache */
	struct shm_cache shared;	   /* what the control file should say */
	struct geometry geometry;
	uint32_t min_partial;
	struct ledger_tuning tuning;
	bool traced;	/* an operator follows its allocations */
	bool reserving; /* a higher reserve is being made */
	uint32_t aliases;
	uint32_t list_count;
	uint32_t most_objects;	  /* the peak in its slabs, capped at the longest list */
	uint32_t unlocked_slabs;  /* DMA slabs that this daemon found and could not lock again */
	struct cache_list *lists; /* by CPU, or NULL before the first; they stay with the slot */
};

struct caches {
	uint32_t count;	 /* slots that have ever been used */
	uint32_t backed; /* slots that are backed in the control file */
	uint32_t class_count;
	void *index; /* a tsearch() tree of the names */
	/* These are the slots below `count` that have no cache, and those of them that no client
	 * can reach any more (clients_find_cache_slot()). */
	uint64_t vacant[SHM_MAX_CACHES / 64];
	uint64_t reusable[SHM_MAX_CACHES / 64];
	uint32_t requests; /* for a slot, since `reusable` was last brought up to date */
	struct cache all[SHM_MAX_CACHES];
};

struct aliases {
	void *index;			   /* a tsearch() tree of the names */
	uint32_t serials[SHM_MAX_ALIASES]; /* by slot; 0 for an unused one */
};

/* A sweep's thread reads a cache's `shared` while the event loop may be changing it. It may get
 * a mixture of two shapes, and checks the copy before it relies on it. */
static inline void shape_copy(struct shm_cache *to, const struct shm_cache *from)
{
	copy_once(to, from, sizeof(*to));
}

#define fail_no_cache(failure) fail(failure, -EINVAL, "the cache has been destroyed")

/* Records the general caches in a new ledger. */
int caches_create(struct slabs *slabs);
int caches_load(struct slabs *slabs, struct failure *failure);
int caches_restore(struct slabs *slabs);

/* `index` is a free slot, or SHM_MAX_CACHES if there is none. Fills in `record->serial`, and adds
 * the flags from the settings to `record->debug`. */
int cache_create(struct slabs *slabs, uint32_t index, struct ledger_cache *record,
		 struct heap_cache_id *id, struct failure *failure);
/* The cache must have no slabs. */
void cache_destroy(struct slabs *slabs, uint32_t index);
/* Returns NULL if the cache does not exist, or no longer does. */
struct cache *cache_find(struct slabs *slabs, struct heap_cache_id id);
/* Returns the slot of the cache with this name, or SHM_MAX_CACHES. */
uint32_t cache_named(const struct slabs *slabs, const char *name);
/* Writes the cache's shape to the control file. */
void cache_show(struct slabs *slabs, uint32_t index);

/* The shape of a cache (cache-shape.c). */

/* Computes the slot's `struct cache` from the ledger and the settings. */
void cache_derive(struct slabs *slabs, uint32_t index);
struct shm_cache cache_slot(const struct ledger_cache *record);
/* Returns the bytes between two colours. */
uint32_t cache_colour_step(const struct cache *cache);
/* Returns how many colours a slab of `pages` has room for. */
uint32_t cache_colours(const struct slabs *slabs, const struct cache *cache, uint32_t pages);
/* Returns the debug flags that the cache would get if it were created now. */
uint32_t cache_debug_for(const struct slabs *slabs, const struct ledger_cache *record);

/* CPU lists (cache-list.c). */

/* Creates the list, or resizes it to the length that it should have now. */
void cache_make_list(struct slabs *slabs, uint32_t index, uint32_t cpu);
/* Brings each of the cache's existing lists to the length that it should have now. */
void cache_remake_lists(struct slabs *slabs, uint32_t index);
/* Notes that the cache has gained a slab. Returns whether its lists should now be longer. */
bool cache_note_growth(struct slabs *slabs, uint32_t index);
/* The first precedes a sweep that takes all that the cache can spare. The second returns whether
 * nothing has been freed since: a free either is seen by that sweep, or clears `settled` in its
 * pool, or puts a good hint on a list, where the sweep has left only stale ones. */
void cache_settle(struct slabs *slabs, uint32_t index);
bool cache_is_settled(const struct slabs *slabs, uint32_t index);

/* Sets `idle` on each list whose top has not moved since `before`, and returns whether any has it.
 * A list is marked only once, until its top moves again. */
bool cache_find_idle_lists(struct slabs *slabs, uint32_t index, int64_t now, int64_t before);

/* Aliases (alias.c). */

int aliases_load(struct slabs *slabs, struct failure *failure);
/* Returns the record in a slot, or NULL. */
const struct ledger_alias *alias_at(const struct slabs *slabs, uint32_t slot);
const struct ledger_alias *alias_named(const struct slabs *slabs, const char *name);
uint32_t aliases_of(const struct slabs *slabs, uint32_t cache);
/* Returns whether a new cache should be an alias. `flags` are those that the client gave. */
bool alias_suits(const struct slabs *slabs, const struct ledger_cache *wanted, uint32_t flags);
/* `free_slot` is given to cache_create() if no cache has the alias's stride yet. */
int alias_create(struct slabs *slabs, uint32_t free_slot, const struct ledger_cache *wanted,
		 struct heap_cache_id *id, struct failure *failure);
/* Returns whether `id` is, or was, the last alias of a cache that exists only for its aliases. */
bool alias_is_last(const struct slabs *slabs, struct heap_cache_id id);
/* Does nothing if the alias has gone, or if `id` names no alias. */
void alias_destroy(struct slabs *slabs, struct heap_cache_id id);
