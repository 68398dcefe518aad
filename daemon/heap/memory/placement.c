#include "daemon/heap/memory/placement.h"

#include <string.h>

enum {
	GAP_PART = 64,	       /* of the arena */
	GAP_PART_OF_SLACK = 4, /* of what a very large extent leaves of its hole */
	/* This bounds the page map that a gap costs, unless the extent is very large. */
	MOST_GAP_PAGES = 16 * SHM_BLOCK_PAGES,
	/* Extents whose sizes differ by less than this part count as versions of each other. */
	VERSION_PART = 8,
};

bool placement_is_very_large(const struct buddy *buddy, uint32_t count)
{
	return count > SHM_BLOCK_PAGES &&
	       (uint64_t)count * PLACEMENT_VERY_LARGE_PART >= buddy->pages;
}

/* An extent of a power of two of pages is aligned to its size if it can be, as in a buddy system.
 */
static uint32_t lowest_find(const struct buddy *buddy, uint32_t count, uint32_t align,
			    uint32_t from)
{
	bool is_block = is_power_of_two(count) && count > align && count <= SHM_BLOCK_PAGES;
	uint32_t page = is_block ? buddy_find_run(buddy, count, count, from) : BUDDY_NONE;

	return page != BUDDY_NONE ? page : buddy_find_run(buddy, count, align, from);
}

uint32_t placement_find_lowest(const struct buddy *buddy, uint32_t count, uint32_t align)
{
	return lowest_find(buddy, count, align, 0);
}

/* Returns the widest gap of at most `most` pages that leaves the hole room for as many extents of
 * `count` pages as it had. So any one size can still fill the arena. */
static uint32_t gap_within(uint32_t hole, uint32_t count, uint32_t most)
{
	uint32_t gap = MIN(hole, most);

	return gap - gap % count + MIN(gap % count, hole % count);
}

static uint32_t large_find(const struct buddy *buddy, uint32_t count, uint32_t align)
{
	uint32_t slabs = buddy_find_run(buddy, PLACEMENT_MOST_SMALL_PAGES, 1, 0);

	/* While one block can hold everything, a gap would only cost a second one. */
	if (slabs == BUDDY_NONE || buddy->pages - buddy->free_pages + count <= SHM_BLOCK_PAGES)
		return BUDDY_NONE;
	return lowest_find(buddy, count, align,
			   slabs + gap_within(buddy_run_end(buddy, slabs) - slabs, count,
					      MIN(buddy->pages / GAP_PART, MOST_GAP_PAGES)));
}

static bool is_other_version(const struct placed *extent, uint32_t count)
{
	return extent->count != count &&
	       MAX(extent->count, count) - MIN(extent->count, count) < count / VERSION_PART;
}

/* Returns the page at which a very large extent would best start in the hole. */
static uint32_t hole_choose(const struct placement *placement, const struct buddy *buddy,
			    struct placed hole, uint32_t count)
{
	const struct placed *below = NULL;
	const struct placed *above = NULL;
	uint32_t slack = hole.count - count;
	uint32_t gap = MIN(buddy->pages / GAP_PART, slack / GAP_PART_OF_SLACK);
	bool may_fill = !placement->count;

	for (const struct placed *each = placement->all; each < placement->all + placement->count;
	     each++) {
		if (each->page + each->count == hole.page)
			below = each;
		if (each->page == hole.page + hole.count)
			above = each;
		may_fill |= each->count == count;
	}
	if (!below)
		return hole.page + (may_fill ? gap_within(hole.count, count, gap) : gap);
	/* No further version fits, so each neighbour's successor gets half of the room to grow. */
	if (above && slack < count && is_other_version(below, count) &&
	    is_other_version(above, count))
		return hole.page + slack / 2;
	/* Slabs and the arena's end outlast a very large extent, and a younger one an older. */
	return !above || above > below ? hole.page + slack : hole.page;
}

static uint32_t very_large_find(const struct placement *placement, const struct buddy *buddy,
				uint32_t count, uint32_t align)
{
	uint32_t start = buddy_find_run(buddy, count, 1, 0);

	if (start == BUDDY_NONE)
		return BUDDY_NONE;

	struct placed hole = { start, buddy_run_end(buddy, start) - start };
	uint32_t page = hole_choose(placement, buddy, hole, count);

	return buddy_find_run(buddy, count, align, page - page % align);
}

uint32_t placement_find(const struct placement *placement, const struct buddy *buddy,
			uint32_t count, uint32_t align)
{
	uint32_t page = BUDDY_NONE;

	if (placement_is_very_large(buddy, count))
		page = very_large_find(placement, buddy, count, align);
	else if (count > PLACEMENT_MOST_SMALL_PAGES)
		page = large_find(buddy, count, align);
	return page != BUDDY_NONE ? page : placement_find_lowest(buddy, count, align);
}

static void placement_drop(struct placement *placement, uint32_t at)
{
	memmove(&placement->all[at], &placement->all[at + 1],
		(--placement->count - at) * sizeof(*placement->all));
}

void placement_add(struct placement *placement, const struct buddy *buddy, struct placed extent)
{
	if (!placement_is_very_large(buddy, extent.count))
		return;
	/* The list can be full only of extents that were very large before a resize. */
	if (placement->count == ARRAY_SIZE(placement->all))
		placement_drop(placement, 0);
	placement->all[placement->count++] = extent;
}

void placement_remove(struct placement *placement, uint32_t page)
{
	for (uint32_t at = placement->count; at--;)
		if (placement->all[at].page == page)
			placement_drop(placement, at);
}
