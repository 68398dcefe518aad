/* Finds which objects can be reached from the published names and the channels, in steps on the
 * event loop. It reads the objects' contents, and gives none of them out.
 *
 * Theory: any aligned 8 bytes that are a good ref, or an offset or address inside an object in use,
 * count as a link, so a number can hide a leak but not invent one. Clients run meanwhile, and a
 * link that moves from a part still to be read to one already read is missed. So an object is lost
 * only if it is persistent after a first pass that missed it, and a second pass misses it too. */
#pragma once

#include "base/failure.h"
#include "daemon/heap/store/types.h"

struct registry;

struct reach;

/* Returns NULL without memory. */
struct reach *reach_new(const struct registry *registry);
/* Accepts NULL. Any thread may call this. */
void reach_free(struct reach *reach);

/* Works until about `deadline`, and returns whether the scan is complete. */
bool reach_step(struct reach *reach, int64_t deadline);

/* The scan must be complete. `index` may be that of any word. */
bool reach_has_lost(const struct reach *reach, uint32_t index);
/* Returns the number of names that the last pass started from. */
uint32_t reach_names(const struct reach *reach);
