/* The sweep's scan of one slab. It reclaims objects whose holders are gone, and counts the rest. */
#pragma once

#include "daemon/heap/sweep/sweep.h"

struct scan {
	struct ledger_slab slab;
	struct shm_slab described;
	uint64_t *words;
	uint32_t id;
	uint32_t first_word;
	uint32_t arena;
	uint32_t debug; /* the flags of its cache */
	bool for_dma;
	bool takes_reads; /* some of its objects may be large enough for direct I/O */

	/* What the scan has found so far. */
	uint32_t free;
	uint32_t on_cpu;
	uint32_t active;
	uint32_t damaged;
	uint32_t quarantined;
	uint32_t deferred;
	uint64_t active_bytes;
	uint64_t checksum;
	bool reclaimed;
};

/* Returns false if there is no slab `id`, or if its cache was created after the sweep began. */
bool scan_begin(const struct sweep *sweep, uint32_t id, struct scan *scan);
void scan_run(struct sweep *sweep, struct scan *scan);
