/* Owns the names of channels and the memory of their rings. Clients do the rest (shm/ring.h).
 *
 * Creating:   the daemon backs and clears the ring, commits the record, and publishes the serial.
 * Destroying: it makes the record pending, which frees the name, and clears the serial. Each sweep
 *             then frees what is queued. A stopped client may be anywhere in a call, so the record
 *             and the ring stay until a sweep that began when no live client had the channel open.
 * Crash:      the next daemon sets or clears the serial as the record says. */
#pragma once

#include "daemon/heap/memory/buddy.h"
#include "daemon/heap/store/ledger.h"
#include "daemon/heap/store/types.h"

struct registry;

/* What a sweep found in a channel. */
struct channel_counts {
	uint32_t serial; /* of the channel that was counted */
	bool ended;
	uint64_t sent; /* since it was created */
	uint64_t depth;
	uint64_t bytes;	 /* the sum of the lengths */
	uint64_t memory; /* what the objects take in their slabs */
};

/* A sweep reads the two bitmaps, and fills in the counts. */
struct channel_survey {
	uint64_t destroyed[SHM_MAX_CHANNELS / 64]; /* the sweep frees what these have queued */
	uint64_t deserted[SHM_MAX_CHANNELS / 64];  /* destroyed, and no client has them open */
	struct channel_counts counts[SHM_MAX_CHANNELS];
};

struct channel {
	const struct ledger_channel *record; /* NULL if the slot is unused */
	bool destroyed;
	struct channel_counts counts; /* of the last sweep */
};

struct channels {
	struct buddy pages; /* of the rings */
	void *index;	    /* a tsearch() tree of the names */
	uint32_t count;	    /* no slot from here on has been used */
	struct channel all[SHM_MAX_CHANNELS];
};

int channels_load(struct registry *registry, struct failure *failure);
int channels_restore(struct registry *registry);
void channels_deinit(struct channels *channels);

/* A `capacity` of 0 opens the channel only if it exists. */
int channel_open(struct registry *registry, struct heap_name name, uint64_t capacity,
		 struct heap_channel_id *id, struct failure *failure);
/* Returns whether the channel existed. A sweep must then free what it has queued. */
bool channel_destroy(struct registry *registry, struct heap_channel_id id);

/* Fills in the survey's bitmaps before a sweep. */
void channels_plan(const struct registry *registry, struct channel_survey *survey);
/* Adopts the counts, and frees deserted channels. Returns whether a destroyed one remains. */
bool channels_swept(struct registry *registry, const struct channel_survey *survey);
