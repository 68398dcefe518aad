/* The table of caches, and the CPU lists that each has been given. */
#pragma once

#include "daemon/heap/heap.h"
#include "daemon/heap/store/ledger.h"

/* What the daemon knows of a cache's list on one CPU. */
struct cache_list {
	uint8_t pages; /* backed for its hints */
	bool idle;     /* the next walk is to drain it */
	uint32_t end;  /* as shown */
	uint32_t top;  /* at the last look */
	int64_t moved_at;
};

struct cache {
	const struct ledger_cache *record; /* NULL while the slot has no cache */
	struct shm_cache shared;	   /* what the control file should say */
	struct geometry geometry;
	uint32_t min_partial;
	struct ledger_tuning tuning;
	bool traced;	/* for the moment */
	bool reserving; /* a higher reserve is being made */
	uint32_t list_count;
	uint32_t most_objects;	  /* that its slabs have had, up to the longest list */
	uint32_t unlocked_slabs;  /* for DMA, that this daemon found and could not lock again */
	struct cache_list *lists; /* by CPU, or NULL before the first; they stay with the slot */
};

struct caches {
	uint32_t count;	 /* of the slots that were ever used */
	uint32_t backed; /* of the slots in the control file */
	uint32_t class_count;
	struct cache all[SHM_MAX_CACHES];
};

/* The sweep's thread reads `shared` while the loop may be changing it, and checks what it got. */
static inline void shape_copy(struct shm_cache *to, const struct shm_cache *from)
{
	typedef uint32_t __attribute__((may_alias)) part;

	for (size_t at = 0; at < sizeof(*to) / sizeof(part); at++)
		store_relaxed((part *)to + at, load_relaxed((const part *)from + at));
}

/* Records the general caches in a new ledger. */
int caches_create(struct heap *heap);
int caches_load(struct heap *heap, struct failure *failure);
int caches_restore(struct heap *heap);
void caches_deinit(struct caches *caches);

/* Fills in `record->serial`, and adds the settings' flags to `record->debug`. */
int cache_create(struct heap *heap, struct ledger_cache *record, struct heap_cache_id *id,
		 struct failure *failure);
/* Sets up the slot's `struct cache` from the ledger, and shows it in the control file. */
void cache_derive(struct heap *heap, uint32_t index);
void cache_show(struct heap *heap, uint32_t index);
/* Does both for running clients, and drains the lists if they are now too long. */
void cache_reshape(struct heap *heap, uint32_t index);

/* Colours: the bytes between two, and how many a slab of `pages` has room for. */
uint32_t cache_colour_step(const struct cache *cache);
uint32_t cache_colours(const struct heap *heap, const struct cache *cache, uint32_t pages);

int tunings_load(struct heap *heap, struct failure *failure);
struct ledger_tuning tuning_find(const struct heap *heap, uint32_t index, uint32_t serial);
/* `tuning` is a changed copy of the cache's. */
int tuning_change(struct heap *heap, uint32_t index, struct ledger_tuning tuning,
		  struct failure *failure);

/* The debug flags that it would be created with now. */
uint32_t cache_debug_for(const struct heap *heap, const struct ledger_cache *record);

/* NULL if there is no such cache, or no longer. */
struct cache *cache_find(struct heap *heap, struct heap_cache_id id);
/* -EINVAL, naming `what`, unless it is a cache that a user made and that shares no slabs. */
int cache_check_own(struct heap *heap, struct heap_cache_id id, const char *what,
		    struct failure *failure);
/* In its slabs, free or not. */
uint64_t cache_objects(const struct heap *heap, uint32_t index);
/* How many more objects its limit allows. */
uint64_t cache_room(const struct heap *heap, uint32_t index);
/* It has no slabs. */
void cache_destroy(struct heap *heap, uint32_t index);

/* Makes the list, or brings it to the length that it should have now. */
void cache_make_list(struct heap *heap, uint32_t index, uint32_t cpu);
/* Does so for those that have been made. */
void cache_remake_lists(struct heap *heap, uint32_t index);
/* The cache has gained a slab. Returns whether its lists should be longer. */
bool cache_note_growth(struct heap *heap, uint32_t index);
/* Marks the lists whose top has not moved since `before`, once each; returns whether any is. */
bool cache_find_idle_lists(struct heap *heap, uint32_t index, int64_t now, int64_t before);
