/* The part of the load that sends, broadcasts and holds. Each letter has a number, and the board
 * records in which lanes it has arrived. */
#pragma once

#include "tests/fault/soak/board.h"

enum {
	READINGS = 4,
	CROWD = 24, /* so many that a search meets enough idle readers to evict some */
};

/* A letter that is being read: received, or held by `ref`. */
struct reading {
	slub_heap *heap;
	struct letter *letter;
	uint64_t number;
	slub_ref ref;
};

struct load;

void post_step(struct load *load);
void post_finish(struct load *load);

/* Empties the lanes, and verifies that no letter is missing. No client is at work. */
void post_audit(slub_heap *heap);
