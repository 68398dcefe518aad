/* The daemon's side of holds and broadcasts. shm/hold.h has the protocol. */
#pragma once

#include "daemon/heap/store/metadata.h"
#include "shm/view.h"

#include <pthread.h>

/* All sweeps and reports share this. */
struct held {
	const struct shm_view *view;
	const struct metadata_table *tables;
	/* Clients fault in their own hold tables, but `hold_levels` is client-written. A sweep
	 * backs each level before it reads it, so that a wrong value cannot cause SIGBUS. */
	uint8_t backed_levels[SHM_MAX_CLIENTS];
	struct metadata metadata;
	pthread_mutex_t backing; /* protects changes to those two */
};

/* A suspect is a word that is to change unless a search finds a reason to keep it. */
struct suspect {
	uint64_t word; /* as read before that search */
	uint32_t index;
	uint32_t former; /* the holder that the sweep found it with */
	bool is_held;
};

struct suspects {
	struct suspect *all;
	size_t count;
};

/* If memory is short, the word is left for a later audit. */
void suspects_add(struct suspects *suspects, uint32_t index, uint64_t word, uint32_t former);

/* Empties the table of a dead client, and calls `ended` with the index in each entry. */
void held_forget(struct held *held, uint32_t slot, void (*ended)(void *context, uint32_t index),
		 void *context);

/* These read a client's table for the reports. The first stores the indexes of the words that it
 * holds, in rising order and each once, and returns how many there are. It overwrites the rest of
 * the array. */
uint32_t held_list(struct held *held, uint32_t slot, uint32_t indexes[static SHM_HOLD_ENTRIES]);
bool held_by(struct held *held, uint32_t slot, uint32_t index);

/* Takes every table into `metadata`, for the reports. */
void held_measure(struct held *held);

/* Sets `is_held` in each suspect that some client holds. */
void held_search(struct held *held, struct suspects *suspects);

/* These reset the broadcast counts that a death left too high. The first does step 1 of shm/hold.h
 * for `count` words from index `first`. The second does step 4. */
void broadcasts_suspect(const struct shm_view *view, struct suspects *suspects, uint32_t first,
			uint32_t count);
void broadcasts_reset(const struct shm_view *view, struct suspects *suspects);
