/* More of the variety that format 1 lacks: groups, maps, and a client that has named itself. */
#pragma once

#include "tests/support/client.h"

/* The caller must die with all of it, while no daemon runs. */
void structures_write(slub_heap *heap);
/* Verifies and frees them, unless the heap was written without them. */
void structures_consume(slub_heap *heap);
