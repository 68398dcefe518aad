/* The objects in use, grouped by cache, owner and call site. It is gathered in steps on the event
 * loop while clients run, so it is no snapshot; an object that stays as it is counts once. */
#pragma once

#include "daemon/heap/listing/listing.h"

enum {
	LEAKS_MAX_GROUPS = 16384,
	LEAK_AGES = 6,
};

/* Each class of age ends before `seconds`, but for the last. */
extern const struct leak_age {
	uint32_t seconds;
	const char *name;
} leak_ages[LEAK_AGES];

struct leak_sum {
	uint64_t objects;
	uint64_t bytes;
};

struct leak_group {
	uint64_t key;
	char cache[SHM_CACHE_NAME_SIZE];
	struct listed_holder holder;
	uint32_t site; /* or 0 */
	struct leak_sum sum;
	uint64_t example; /* the offset of its oldest object, or of any */
	/* Of the objects whose allocation was recorded. */
	uint64_t dated;
	uint64_t oldest, newest; /* ages, in ns */
	uint64_t of_age[LEAK_AGES];
};

struct leaks_request {
	/* As for a listing of objects, but with no owner asked for, every owner is meant. */
	struct listing_request filter;
	uint64_t least_age; /* in ns; unless 0, objects of unknown age are left out */
	bool unreachable;   /* only the persistent objects that no name leads to (reach.h) */
};

struct leaks {
	struct leaks_request request;
	const struct registry *registry;
	uint64_t time; /* CLOCK_REALTIME, at the start */
	struct leak_group *groups;
	size_t group_count;
	struct leak_sum total;
	struct leak_sum ungrouped; /* in the total, but beyond the most groups */
	uint64_t undated;	   /* objects in caches that record no allocations */
	/* For `unreachable`. */
	uint32_t names;
	struct listed_object *objects; /* the first `filter.limit` */
	size_t object_count;

	struct leaks_progress *progress; /* its own */
};

/* NULL without memory. */
struct leaks *leaks_new(const struct registry *registry, const struct leaks_request *request);
/* Accepts NULL. From any thread. */
void leaks_free(struct leaks *leaks);

/* Works until about `deadline`, and returns whether all is gathered. */
bool leaks_step(struct leaks *leaks, int64_t deadline);

/* Puts the groups with the most bytes first. From any thread, once all is gathered. */
void leaks_sort(struct leaks *leaks);
