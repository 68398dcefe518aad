/* Groups the objects in use by cache, owner and call site, and finds each group's readers. It works
 * in steps on the event loop. Clients run meanwhile, so the result is no snapshot, but an object
 * that stays as it is counts once. */
#pragma once

#include "daemon/heap/listing/listing.h"

enum {
	LEAKS_MAX_GROUPS = 16384,
	LEAKS_MAX_READERS = 16, /* that are named, for each group */
	LEAK_AGES = 6,
};

/* Each class of age but the last ends before `seconds`. */
extern const struct leak_age {
	uint32_t seconds;
	const char *name;
} leak_ages[LEAK_AGES];

struct leaks_request {
	/* This is as for a listing of objects, but if it names no owner, every owner is meant. A
	 * client stands for what it pins too. */
	struct listing_request filter;
	uint64_t least_age; /* in ns; unless 0, objects of unknown age are left out */
	bool unreachable;   /* only the persistent objects that no name leads to (reach.h) */
	bool strict;	    /* by firm links */
};

struct held;
struct leaks;

/* Returns NULL without memory. */
struct leaks *leaks_new(const struct registry *registry, struct held *held, struct model *model,
			const struct leaks_request *request);
/* Accepts NULL. Any thread may call this. */
void leaks_free(struct leaks *leaks);

/* Works until about `deadline`, and returns whether all is gathered. */
bool leaks_step(struct leaks *leaks, int64_t deadline);

/* Sorts the groups, and keeps the largest that the filter's limit allows. Any thread may call this,
 * once all is gathered. The message has no filter and no stacks yet. */
Slubd__Leaks *leaks_message(struct leaks *leaks);
