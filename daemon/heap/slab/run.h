/* Slab descriptors and their runs of words. The two are made together and stay together, so the
 * map from a word to its slab never changes. Runs are cut from chunks that lie on one node. */
#pragma once

#include "base/failure.h"
#include "shm/layout.h"

#include <stdbool.h>

struct heap;

enum {
	RUN_MAX_LINES = SHM_MAX_SLAB_OBJECTS / SHM_LINE_WORDS,
	/* Words in a chunk. A big heap's are a huge page, since each free looks one up. */
	RUN_SMALL_CHUNK = 32768,
	RUN_HUGE_CHUNK = SHM_BLOCK_SIZE / sizeof(uint64_t),
};

struct run_supply {
	uint64_t next_word; /* in the arena's latest chunk */
	uint64_t end_word;
	uint32_t unused[RUN_MAX_LINES + 1]; /* a stack of descriptors for each length */
};

struct runs {
	uint32_t count; /* the unused descriptor 0 among them */
	uint64_t chunk_words;
	uint64_t chunk_end;
	uint64_t unused_lines;
	uint32_t *next_unused;
	struct run_supply supplies[SHM_MAX_ARENAS];
};

int runs_load(struct heap *heap, struct failure *failure);
int runs_restore(struct heap *heap);
void runs_deinit(struct heap *heap);

/* Stores a descriptor that has no slab, and words for `objects`. Returns 0 or -ENOMEM. */
int run_take(struct heap *heap, uint32_t arena, uint32_t objects, bool has_sides, uint32_t *id,
	     struct failure *failure);
void run_give(struct heap *heap, uint32_t id);
