/* The part of the load that uses maps. One map is full, with a count for each thread of each seat,
 * which may never go back or missing. The other is a cache that evicts and expires. */
#pragma once

#include "tests/fault/soak/board.h"

struct load;

void maps_step(struct load *load);

/* Verifies the counts and destroys the maps. No client is at work. */
void maps_audit(slub_heap *heap);
