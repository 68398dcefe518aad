/* Granting slabs and retiring them.
 *
 * Theory: a descriptor without a slab is frozen by the daemon, and all its words are RETIRED.
 * Granting:  commit to the ledger; write the descriptor and the page map; set the words FREE; thaw.
 * Retiring:  freeze; see every word FREE; set them RETIRED; clear the page map; erase from the
 *            ledger. No word can leave FREE meanwhile, as that takes the freeze.
 * Crash:     either leaves a slab that is in the ledger and frozen by the daemon. The next daemon
 *            finishes it as a grant, touching only the words that are RETIRED. */
#pragma once

#include "daemon/heap/store/ledger.h"

struct heap;

int slabs_load(struct heap *heap, struct failure *failure);
int slabs_restore(struct heap *heap);

/* Makes a slab of free, backed pages, and stores its number. `slab` lacks only its place in the
 * partial set. Returns 0 or -ENOMEM. */
int slab_grant(struct heap *heap, uint32_t arena, struct ledger_slab *slab, uint32_t *id,
	       struct failure *failure);

/* Returns false unless slab `id` exists, is empty and can be frozen. */
bool slab_retire(struct heap *heap, uint32_t id);
/* Retires every slab of the cache, or none and returns false. */
bool slabs_retire_all(struct heap *heap, uint32_t cache);

/* What the descriptor of slab `id` should hold, apart from what its freezers write. */
struct shm_slab slab_describe(const struct heap *heap, uint32_t id);
/* The same from a copy of its record, for another thread. */
struct shm_slab slab_describe_record(const struct heap *heap, uint32_t id,
				     const struct ledger_slab *slab);
