/* Allocates slab descriptors, each with its run of state words and its side records.
 *
 * A descriptor and its run are made together and stay together, so the map from a word to its slab
 * never changes. Runs are cut from chunks, each of which lies on one node. */
#pragma once

#include "base/failure.h"
#include "shm/layout.h"

#include <stdbool.h>

struct slabs;

enum {
	RUN_MAX_LINES = SHM_MAX_SLAB_OBJECTS / SHM_LINE_WORDS,
	/* These count the words in a chunk. Every free looks up a word, so a big heap gives each
	 * chunk a huge page to spare the TLB. */
	RUN_SMALL_CHUNK = 32768,
	RUN_HUGE_CHUNK = SHM_BLOCK_SIZE / sizeof(uint64_t),
};

struct run_supply {
	uint64_t next_word; /* in the arena's latest chunk */
	uint64_t end_word;
	uint32_t unused[RUN_MAX_LINES + 1]; /* a stack of descriptors for each length */
};

struct runs {
	uint32_t count; /* including descriptor 0, which is never used */
	uint64_t chunk_words;
	uint64_t chunk_end;
	uint64_t unused_lines;
	uint32_t *next_unused;
	struct run_supply supplies[SHM_MAX_ARENAS];
};

int runs_load(struct slabs *slabs, struct failure *failure);
int runs_restore(struct slabs *slabs);

/* Stores the number of an unused descriptor with words for `objects`. Returns 0 or -ENOMEM. */
int run_take(struct slabs *slabs, uint32_t arena, uint32_t objects, bool has_sides, uint32_t *id,
	     struct failure *failure);
void run_give(struct slabs *slabs, uint32_t id);

/* Side records (side.c). */

struct side_room {
	uint32_t start; /* in units of SHM_SIDE_UNIT */
	uint32_t record_size;
};

struct sides {
	struct side_room *of_slab;
	uint32_t count; /* of the ledger's records */
	uint64_t end;
};

int sides_load(struct slabs *slabs, struct failure *failure);
int sides_restore(struct slabs *slabs);

/* Gives each word of descriptor `id` at least `record_size` bytes. Returns 0 or -ENOMEM. */
int sides_provide(struct slabs *slabs, uint32_t id, uint32_t record_size, struct failure *failure);
