/* What the kinds of listing share. */
#pragma once

#include "daemon/heap/listing/listing.h"

enum {
	/* Every holder has a key below this. */
	HOLDER_KEYS = LISTED_KINDS + SHM_MAX_CPUS + SHM_MAX_CLIENTS + 1 + SHM_MAX_PROGRAMS,
};

struct named_ref {
	uint64_t ref;
	struct listed_object *object;
};

struct listing_progress {
	uint64_t position; /* as a cursor */
	int64_t spent;
	bool found_all; /* of the page's entries, which may still lack their names */

	struct named_ref *refs; /* of the objects, sorted */
	uint32_t next_name;

	uint32_t *runs;
	size_t run_count;
	uint64_t mapped_objects;
	uint32_t *holder_numbers; /* by key; one more than the index into `holders`, or 0 */
};

/* Each looks at the slab or name at the position, and moves on. Returns the words that it read. */
uint32_t objects_visit_slab(struct listing *listing, const struct registry *registry);
uint32_t objects_visit_name(struct listing *listing, const struct registry *registry);
uint32_t map_visit_slab(struct listing *listing, const struct registry *registry);

/* Gives the page's objects their names, and returns whether it has got through them all. */
bool objects_name(struct listing *listing, const struct registry *registry, int64_t deadline);

/* Ends the page before the entry at the position. */
static inline void listing_cut(struct listing *listing)
{
	listing->next = listing->progress->position;
	listing->progress->found_all = true;
}
