/* Channels: their names, and the memory of their rings. Clients do the rest (shm/ring.h).
 *
 * Creating:   back and clear the ring; commit to the ledger; publish the serial.
 * Destroying: make the record pending, which frees the name; clear the serial. Each sweep then
 *             frees what is queued. The record and the ring go after one that began when no live
 *             client had the channel open, since a stopped one may be anywhere in a call.
 * Crash:      the next daemon sets or clears the serial as the record says. */
#pragma once

#include "daemon/heap/memory/buddy.h"
#include "daemon/heap/sweep/queued.h"

struct heap;

struct channel {
	const struct ledger_channel *record; /* NULL if the slot is unused */
	bool destroyed;
	struct queue_tally tally; /* of the last sweep */
};

struct channels {
	struct buddy pages; /* of the rings */
	void *index;	    /* a tsearch() tree of the names */
	uint32_t count;	    /* no slot from here on has been used */
	struct channel all[SHM_MAX_CHANNELS];
};

int channels_load(struct heap *heap, struct failure *failure);
int channels_restore(struct heap *heap);
void channels_deinit(struct channels *channels);

/* Before a sweep and after it. The second returns whether a destroyed channel remains. */
void channels_plan(const struct heap *heap, struct queue_survey *survey);
bool channels_swept(struct heap *heap, const struct queue_survey *survey);
