/* Room for side records, which only some caches have. A slab descriptor gets its room when it first
 * serves such a cache, and keeps it. Rooms are cut in the order of the ledger's records. */
#pragma once

#include "base/failure.h"
#include "shm/layout.h"

struct heap;

struct side_room {
	uint32_t start; /* in SHM_SIDE_UNITs */
	uint32_t record_size;
};

struct sides {
	struct side_room *of_slab;
	uint32_t count; /* of the ledger's records */
	uint64_t end;
};

int sides_load(struct heap *heap, struct failure *failure);
int sides_restore(struct heap *heap);
void sides_deinit(struct heap *heap);

/* Makes sure that descriptor `id` has `record_size` bytes for each of its words; or -ENOMEM. */
int sides_provide(struct heap *heap, uint32_t id, uint32_t record_size, struct failure *failure);
