/* The part of the variety that format 1 lacks: an acknowledged channel with a message in each
 * state, a destroyed one with a claim, a transient one and an inbox. */
#pragma once

#include "tests/support/client.h"

/* The caller must die with all of it, while no daemon runs. */
void pools_write(slub_heap *heap);
/* Verifies and frees them, unless the heap was written without them. */
void pools_consume(slub_heap *heap);
