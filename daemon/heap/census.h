/* The census fills the messages of the statistics from the heap's state. Objects are as the last
 * sweep counted them; slabs and pages are current. */
#pragma once

#include "proto/model.h"

struct heap;

enum {
	/* The lists of the clients and programs have equal shares of this many Holding messages. */
	CENSUS_MAX_HOLDINGS = 1 << 17,
};

struct census {
	Slubd__Statistics statistics;
	Slubd__AliasList aliases;

	/* census_finish() finds each channel's openers from these. */
	Slubd__Channel **channels; /* by index; NULL for an unused one */
	size_t n_channels;
	uint64_t **open_channels; /* a bitmap for each of the clients */
	size_t n_open_channels;
};

/* Takes a census on the event loop. Returns NULL without memory. */
struct census *heap_census(const struct heap *heap, struct model *model);
/* Does the work that needs no heap, in any thread: the sums, the channels' openers and the sorting.
 * The names of accounts are left to the caller. */
void census_finish(struct census *census, struct model *model);

Slubd__Resized census_size(const struct heap *heap);

bool channel_is_destroyed(const Slubd__Channel *channel);
