/* Pools: a cache in one arena. Owns the shape of the partial sets, and which slab has which mark.
 * A tree stays with its cache's slot and never shrinks, so clients can walk it at any time. */
#pragma once

#include "daemon/heap/sweep.h"

struct pool {
	uint32_t newest[SHM_MARK_LEVELS]; /* the last node of each level, the leaf first */
	uint32_t *leaves;
	uint32_t leaf_count;
	uint32_t first_open_leaf;

	uint64_t slabs;
	uint64_t objects;
	uint64_t kept_objects; /* in slabs for the reserve */
	uint64_t pages;
	uint32_t colour; /* of the next slab, modulo their number */
	uint32_t grants;
	uint32_t next_batch; /* of slabs */
	struct heap_job *unattended_job;

	struct tally tally; /* of the last sweep */
	int64_t changed_at;
	uint64_t surplus; /* empty slabs that are yet to be retired */
	bool tidying;	  /* and not only those that a death emptied */
};

/* The daemon's own copy of a node's place in its tree. */
struct mark_node {
	uint64_t children;
	uint32_t parent_mark;
	uint32_t pool;
	uint32_t leaf_number; /* plus 1; 0 above the leaves */
};

struct pools {
	struct pool *all;
	struct mark_node *nodes;
	uint32_t node_count;
	uint32_t leaf_count;
};

int pools_load(struct heap *heap, struct failure *failure);
int pools_restore(struct heap *heap);
void pools_deinit(struct heap *heap);

static inline uint32_t pool_root(const struct pool *pool)
{
	return pool->newest[SHM_MARK_LEVELS - 1];
}

/* The first mark that no slab has, or 0 without memory for one. */
uint32_t pool_find_mark(struct heap *heap, uint32_t cache, uint32_t arena);
/* Whether `mark` is one of the pool's, and no slab has it. */
bool pool_mark_is_free(const struct heap *heap, const struct pool *pool, uint32_t mark);

void pool_add(struct heap *heap, struct pool *pool, const struct ledger_slab *slab);
void pool_remove(struct heap *heap, struct pool *pool, const struct ledger_slab *slab);
/* Clears what the pool remembers of the slot's last cache. */
void pool_forget(struct heap *heap, uint32_t cache, uint32_t arena);
/* Lets clients come back to the arenas that have room again. */
void pools_reopen(struct heap *heap);
