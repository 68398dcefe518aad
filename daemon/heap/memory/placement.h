/* Chooses where in an arena an extent goes. Objects never move, so this choice is all that keeps
 * long runs free. It only reads the buddy allocator, and knows nothing of backing.
 *
 * Small:      slabs take the lowest fit, and so stay together at the arena's start.
 * Large:      the lowest fit too, but beyond a gap that is left for further slabs. Otherwise those
 *             would land between the large extents, and split the run that they leave when freed.
 * Very large: the edge of the lowest hole that lies beside the neighbour that should stay longer.
 *             The rest of the hole then joins the other neighbour's pages when those are freed. So
 *             versions that replace each other take turns at the two ends of the arena.
 *
 * A gap is 1/64 of the arena, and for a large extent at most 32 MiB. It is narrower where it would
 * cost room for an extent of the same size, and is left out at a limit on memory. Any extent may
 * use it when nothing else fits. Two versions can fill nine tenths of the arena as long as the
 * slabs that are made during their lives fit in the gap.
 *
 * The page map is backed from the arena's start up to the highest extent. Only a very large extent
 * goes to the far end, since it is 16 times as large as the whole map, and only if there is another
 * one. A single one thus leaves a run that a resize can lengthen. */
#pragma once

#include "daemon/heap/memory/buddy.h"

enum {
	PLACEMENT_MOST_SMALL_PAGES = 64,
	PLACEMENT_VERY_LARGE_PART = 16, /* of the arena */
};

struct placed {
	uint32_t page;
	uint32_t count;
};

/* These are an arena's very large extents, oldest first. After a restart their order is a guess. */
struct placement {
	struct placed all[PLACEMENT_VERY_LARGE_PART];
	uint32_t count;
};

bool placement_is_very_large(const struct buddy *buddy, uint32_t count);

/* Each returns the first of `count` free pages, or BUDDY_NONE only if there is no such run. The
 * second leaves no gap, and so needs the least memory. */
uint32_t placement_find(const struct placement *placement, const struct buddy *buddy,
			uint32_t count, uint32_t align);
uint32_t placement_find_lowest(const struct buddy *buddy, uint32_t count, uint32_t align);

void placement_add(struct placement *placement, const struct buddy *buddy, struct placed extent);
void placement_remove(struct placement *placement, uint32_t page);
