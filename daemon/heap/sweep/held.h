/* The sweep's side of holds and broadcasts, which runs on its thread. shm/hold.h has the
 * protocol. */
#pragma once

#include "daemon/heap/store/metadata.h"
#include "shm/view.h"

struct held {
	const struct shm_view *view;
	const struct metadata_table *tables;
	/* Clients fault in their own hold tables, but `hold_pages` is client-written. The sweep
	 * backs each page before it reads it, so that a wrong value cannot cause SIGBUS. */
	uint8_t backed_pages[SHM_MAX_CLIENTS];
	struct metadata metadata;
	uint32_t *suspects;
	size_t suspect_count;
};

/* Empties the table of a dead client. */
void held_forget(struct held *held, uint32_t slot);
/* Returns the number of entries in a client's table. */
uint32_t held_count(struct held *held, uint32_t slot);

bool held_by_anyone(struct held *held, uint32_t index);

/* These reset the broadcast counts that a death left too high. The first does steps 1 and 2 of
 * shm/hold.h for `count` words from index `first`, before queues_survey(). The second does step
 * 4. */
void held_suspect(struct held *held, uint32_t first, uint32_t count);
void held_reset_counts(struct held *held);
