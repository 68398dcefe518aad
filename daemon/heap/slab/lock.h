/* Keeping the slabs of DMA caches in memory. The daemon's own mapping holds the locks, so that they
 * outlast any client. */
#pragma once

#include "daemon/heap/store/ledger.h"

struct heap;

enum {
	/* Each splits the daemon's mapping, and Linux allows a process 65,530 parts. */
	MAX_LOCKED_RANGES = 16384,
};

struct locks {
	uint64_t *pages; /* a bit for each; NULL until the first lock */
	uint32_t ranges;
};

/* Does nothing for a slab of any other cache. Returns 0 or -ENOMEM. */
int slab_lock(struct heap *heap, uint32_t arena, const struct ledger_slab *slab,
	      struct failure *failure);
void slab_unlock(struct heap *heap, uint32_t arena, const struct ledger_slab *slab);
/* Whether it is a DMA cache's, and not locked. */
bool slab_lacks_lock(const struct heap *heap, uint32_t arena, const struct ledger_slab *slab);
void locks_deinit(struct heap *heap);
