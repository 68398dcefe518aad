/* A pool is the slabs of one cache in one arena. This module owns the shape of each pool's partial
 * set, and assigns a mark to each slab.
 *
 * Theory: a partial set is a tree (shm/partial.h). A branch is a node just above the leaves.
 * Invariant: a node never changes its level, and only leaves without slabs move, so clients can
 *            walk a tree at any time. A client that is in a leaf while it moves finds the slabs of
 *            another pool, and recognises them by their descriptors.
 * Ledger:    the ledger_leaf records say how many branches each pool has, and where each leaf was
 *            made. The record of a slab says where its leaf is now.
 * Crash:     a move is committed by the first slab in the leaf. The next daemon puts each leaf
 *            without slabs back where it was made or, if that place is taken, in no tree. */
#pragma once

#include "daemon/heap/store/ledger.h"
#include "shm/slab.h"

struct slabs;

/* These are the counts that a sweep took of one pool. */
struct pool_counts {
	uint64_t active_objects;
	uint64_t active_bytes;
	uint64_t cpu_objects;
	uint64_t free_objects;	      /* in their slabs */
	uint64_t ownerless_objects;   /* queued or lent, and among the active ones */
	uint64_t quarantined_objects; /* of a DMA cache */
	uint64_t deferred_objects;    /* in quarantine too, but reported as free */
	uint64_t deferred_slab_bytes; /* of slabs that would be empty without those */
	uint64_t partial_slabs;
	uint64_t full_slabs;
	uint64_t free_slabs; /* with every word FREE */
	uint64_t free_slab_bytes;
	uint64_t tails;	       /* large objects in use that have one */
	uint64_t checksum;     /* of the words; it changes while the pool is in use */
	bool has_free_objects; /* in a slab that is not frozen */
};

struct pool {
	uint32_t root;
	uint32_t newest_upper; /* the last node between the root and the branches */
	uint32_t *branches;
	uint32_t branch_count;
	uint32_t *leaves;     /* by position; 0 where there is none */
	uint32_t leaf_count;  /* no position from here on has had a leaf */
	uint32_t leaves_made; /* for this pool, wherever they are now */
	uint32_t first_open_leaf;

	uint64_t slabs;
	uint64_t objects;
	uint64_t kept_objects; /* in slabs for the reserve */
	uint64_t pages;
	uint32_t colour; /* of the next slab, modulo their number */
	uint32_t grants;
	uint32_t next_batch;  /* slabs to grant in the next batch */
	bool growing;	      /* a job that serves its growth hint is outstanding */
	uint32_t hinted_slab; /* the last that such a job was granted */

	int64_t grown_at; /* these three tell a pool in cyclic use (surplus.c) */
	uint32_t regrowths;
	bool lost_slabs;
	uint64_t rests_until; /* in its arena's granted pages: no search for empty slabs before */

	struct pool_counts counts; /* of the last sweep that scanned all its slabs */
	int64_t counted_at;	   /* when that sweep began */
	int64_t changed_at;
};

/* This is the daemon's private copy of a node's place in its tree. */
struct mark_node {
	uint64_t children;
	uint64_t full_leaves; /* of a branch */
	uint32_t parent_mark;
	uint32_t pool;
	/* Only leaves use the rest. A leaf in no tree has the position that it was made for. */
	uint32_t position;
	uint32_t next_idle;
	bool is_leaf;
	bool is_listed;
};

struct pools {
	struct pool *all;
	struct mark_node *nodes;
	uint32_t node_count;
	uint32_t extensions;
	uint32_t leaf_count;
	uint32_t used_leaves;
	bool refused;  /* some pool may be marked as exhausted */
	uint32_t idle; /* a stack of all leaves without slabs; some may have one by now */
	uint16_t first_open_branches[SHM_MAX_ARENAS][LARGE_CLASSES]; /* of the large objects */
};

int pools_load(struct slabs *slabs, struct failure *failure);
int pools_restore(struct slabs *slabs);

/* Gives the slab its pool's first mark that no slab has. Returns 0 or -ENOMEM. */
int pool_find_mark(struct slabs *slabs, uint32_t arena, struct ledger_slab *slab,
		   struct failure *failure);
/* Adds a stored slab and attaches its leaf. Returns false if its mark contradicts other records. */
bool pool_load_slab(struct slabs *slabs, struct pool *pool, const struct ledger_slab *slab);

void pool_add(struct slabs *slabs, struct pool *pool, const struct ledger_slab *slab);
void pool_remove(struct slabs *slabs, struct pool *pool, const struct ledger_slab *slab);
/* Tells clients that the slab with this mark belongs to its cache's reserve. */
void pool_show_kept(struct slabs *slabs, uint32_t mark);
/* Returns the first marked slab at or after `*position`, or 0, and moves `*position` past it.
 * Unlike partial_next(), it takes only marks and checked slab numbers from the control file. */
uint32_t pool_next_marked(const struct slabs *slabs, const struct pool *pool, uint32_t *position);
/* Clears what the pool remembers of the slot's last cache. */
void pool_forget(struct slabs *slabs, uint32_t cache, uint32_t arena);
/* Returns how many more objects the cache's limit allows. */
uint64_t cache_room(const struct slabs *slabs, uint32_t cache);
/* Clears `exhausted` in the pools whose arena has room again, so that clients return to them. */
void pools_reopen(struct slabs *slabs);
void pools_reopen_cache(struct slabs *slabs, uint32_t cache);

/* Clears `exhausted` in every pool. */
void pools_reopen_all(struct slabs *slabs);
