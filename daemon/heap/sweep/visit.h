/* The sweep's work on one slab: reclaiming its dead words, and counting the rest (sweep.h). */
#pragma once

#include "daemon/heap/sweep/sweep.h"

struct visit {
	struct ledger_slab slab;
	uint64_t *words;
	uint32_t id;
	uint32_t debug; /* of its cache */
	bool for_dma;
	bool takes_reads; /* some of its objects may be large enough for direct I/O */
	struct shm_slab described;
	uint64_t active_bytes;
	uint32_t first_word;
	uint32_t arena;
	uint32_t free;
	uint32_t on_cpu;
	uint32_t active;
	uint32_t damaged;
	uint32_t quarantined;
	uint32_t deferred;
	uint64_t checksum;
	bool reclaimed;
};

/* False if there is no slab `id`, or the sweep does not know its cache. */
bool visit_begin(const struct sweep *sweep, uint32_t id, struct visit *visit);
void visit_run(struct sweep *sweep, struct visit *visit);
