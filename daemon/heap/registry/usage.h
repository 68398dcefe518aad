/* Records the objects and bytes that each owner has in each cache, as one audit counted them. An
 * owner here is a client's slot, a program (for persistent objects), or one of the three after
 * those. The same objects are counted again for each client that holds or claims them. */
#pragma once

#include "shm/limits.h"

#include <stddef.h>

enum {
	USAGE_CLIENTS,					      /* plus a client's slot */
	USAGE_PROGRAMS = SHM_MAX_CLIENTS,		      /* plus a program's tag */
	USAGE_QUEUED = USAGE_PROGRAMS + SHM_MAX_PROGRAMS + 1, /* sent to a channel */
	USAGE_LENT,				     /* broadcast, or freed and still held */
	USAGE_MAPS,				     /* an entry or a value */
	USAGE_HELD,				     /* plus the reader's slot */
	USAGE_PINNED = USAGE_HELD + SHM_MAX_CLIENTS, /* likewise, for those that have no owner */
	/* Plus the worker's slot. Only its total means anything. */
	USAGE_CLAIMED = USAGE_PINNED + SHM_MAX_CLIENTS,
	USAGE_OWNERS = USAGE_CLAIMED + SHM_MAX_CLIENTS,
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
	uint32_t owner_end;    /* no owner from here on has anything */
	uint32_t *latest;      /* while counting: each owner's last entry, plus 1 */
	void *index;	       /* while counting: a tsearch() tree of the entries */
	struct amount *totals; /* by owner */
};

int usage_init(struct usage *usage);
void usage_deinit(struct usage *usage);

void usage_clear(struct usage *usage);
/* Adds to the owner's total and to its entry for the cache. If there is no memory for a new entry,
 * only the total grows. */
void usage_add(struct usage *usage, uint32_t owner, uint32_t cache, struct amount more);
/* Ends the counting. Sorts the entries by owner, and those of one owner by falling bytes. */
void usage_finish(struct usage *usage);
