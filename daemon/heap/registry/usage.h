/* Who has how much in which cache, as one walk counted it. An owner here is a client's slot, a
 * program with its persistent objects, or one of two for objects that have neither. */
#pragma once

#include "shm/limits.h"

#include <stddef.h>

enum {
	USAGE_PROGRAMS = SHM_MAX_CLIENTS,		      /* plus a tag */
	USAGE_QUEUED = USAGE_PROGRAMS + SHM_MAX_PROGRAMS + 1, /* in one channel */
	USAGE_LENT, /* broadcast, or freed and still held */
	USAGE_OWNERS,
};

struct amount {
	uint64_t objects;
	uint64_t bytes;
};

struct usage_entry {
	uint16_t owner;
	uint16_t cache;
	struct amount amount;
};

struct usage {
	struct usage_entry *entries;
	uint32_t count;
	uint32_t room;
	uint32_t owner_end; /* no owner from here on has anything */
	uint32_t *latest;   /* each owner's last entry, plus 1; these two only while counting */
	void *index;
	struct amount *totals; /* by owner */
};

int usage_init(struct usage *usage);
void usage_deinit(struct usage *usage);

void usage_clear(struct usage *usage);
/* Without memory, only the owner's total counts them. */
void usage_add(struct usage *usage, uint32_t owner, uint32_t cache, struct amount more);
/* Ends the counting, and sorts the entries by owner, each one's most bytes first. */
void usage_finish(struct usage *usage);
