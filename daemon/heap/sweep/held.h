/* The sweep's dealings with holds and broadcast objects, in its thread. shm/hold.h has the
 * protocol. */
#pragma once

#include "daemon/heap/store/metadata.h"
#include "shm/view.h"

struct held {
	const struct shm_view *view;
	const struct metadata_table *tables;
	/* Clients back their own tables, but their word for it is not enough to read them on. */
	uint8_t backed_pages[SHM_MAX_CLIENTS];
	struct metadata metadata;
	uint32_t *suspects;
	size_t suspect_count;
	size_t suspect_room;
};

/* Empties the table of a dead client. */
void held_forget(struct held *held, uint32_t slot);
/* How many entries the table of a live one has. */
uint32_t held_count(struct held *held, uint32_t slot);

bool held_by_anyone(struct held *held, uint32_t index);

/* The steps before and after the pass over the rings, for `count` words from index `first`. */
void held_suspect(struct held *held, uint32_t first, uint32_t count);
void held_reset_counts(struct held *held);
