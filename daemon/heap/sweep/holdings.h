/* Who has how much in which cache, as one walk counted it. An owner here is a client's slot, a
 * program with its persistent objects, or one of two for objects that have neither. */
#pragma once

#include "shm/limits.h"

#include <stddef.h>

enum {
	HOLDINGS_PROGRAMS = SHM_MAX_CLIENTS,			    /* plus a tag */
	HOLDINGS_QUEUED = HOLDINGS_PROGRAMS + SHM_MAX_PROGRAMS + 1, /* in one channel */
	HOLDINGS_LENT, /* broadcast, or freed and still held */
	HOLDINGS_OWNERS,
};

struct holding {
	uint64_t objects;
	uint64_t bytes;
};

struct holdings_entry {
	uint16_t owner;
	uint16_t cache;
	struct holding holding;
};

struct holdings {
	struct holdings_entry *entries;
	uint32_t count;
	uint32_t room;
	uint32_t owner_end; /* no owner from here on has anything */
	uint32_t *latest;   /* each owner's last entry, plus 1; these two only while counting */
	void *index;
	struct holding *totals; /* by owner */
};

int holdings_init(struct holdings *holdings);
void holdings_deinit(struct holdings *holdings);

void holdings_clear(struct holdings *holdings);
/* Without memory, only the owner's total counts them. */
void holdings_add(struct holdings *holdings, uint32_t owner, uint32_t cache, struct holding more);
/* Ends the counting, and sorts the entries by owner, each one's most bytes first. */
void holdings_finish(struct holdings *holdings);
