/* Owns the names of channels and the memory of their rings. Clients do the rest (shm/ring.h).
 * A map is kept in the same way, with a table for a ring, and has its name in an index of its own.
 *
 * Creating:   the daemon backs and clears the ring, commits the record, and publishes the serial.
 * Destroying: it makes the record pending, which frees the name, and clears the serial. It then
 *             receives what is queued, and leaves it to a reclaim as strays. A stopped client may
 *             be anywhere in a call, so the record and the ring stay until the daemon has emptied
 *             the ring at a time when no live client had the channel open.
 * Abandoning: a transient channel is destroyed once no live client has it open, and an inbox once
 *             its creator has not. The daemon reads `pins`, then the clients' bits, and closes
 *             `pins` by a CAS. An opener sets its bit, then raises `pins`. So the CAS fails, or the
 *             opener learns that it came too late, and asks again. A new channel is spared for a
 *             while, until its creator has pinned it.
 * Crash:      the next daemon sets or clears the serial as the record says. */
#pragma once

#include "daemon/heap/memory/buddy.h"
#include "daemon/heap/store/ledger.h"
#include "daemon/heap/store/types.h"
#include "shm/claim.h"
#include <pthread.h>

struct registry;

enum {
	MAX_CLAIMERS = 16, /* that are named, for each channel */
};

struct claim_counts {
	uint32_t claimed;
	uint32_t highest_attempts;
	uint64_t most_tried; /* the ref of the message that has those attempts */
	uint64_t redeliveries;
	uint32_t claimer_count;
	struct claimer {
		uint32_t id; /* as in a word */
		uint32_t claims;
	} claimers[MAX_CLAIMERS]; /* the most claims first */
};

/* What an audit found in a channel. */
struct channel_counts {
	uint32_t serial; /* of the channel that was counted */
	bool ended;
	uint64_t sent; /* since it was created */
	uint64_t depth;
	uint64_t bytes;	    /* the sum of the lengths */
	uint64_t memory;    /* what the objects take in their slabs */
	int64_t full_since; /* every audit from then on has found it full; or 0 */
	struct claim_counts claims;
};

struct channel {
	const struct ledger_channel *record; /* NULL if the slot is unused */
	bool destroyed;
	uint32_t opener; /* the slot of a client that may still have it open */
	int64_t listed_at;
	struct channel_counts counts; /* of the last audit */
	/* The pass that empties a destroyed map or acknowledged channel goes on at this node or
	 * cell. It is the last one if nobody had the slot open when it began. */
	uint32_t next_node;
	bool was_open;
	bool is_emptied;       /* such a pass has come to its end */
	bool has_stuck_claims; /* a list is too damaged to give back the claims of the dead */
};

struct channels {
	struct buddy pages; /* of the rings */
	void *index;	    /* a tsearch() tree of the names */
	void *map_index;    /* the same for the maps, and NULL if there is none */
	uint32_t expiring;  /* the slot in which expired entries were last looked for */
	uint32_t count;	    /* no slot from here on has been used */
	uint32_t destroyed; /* the slots that are still taken by a destroyed channel */
	uint32_t transient; /* the transient channels that are not destroyed */
	struct channel all[SHM_MAX_CHANNELS];
	/* The audit holds a channel's lock while it reads the ring, so that the ring stays. */
	pthread_mutex_t ring_locks[SHM_MAX_CHANNELS];
};

/* A map's slot shows a capacity of 0, so that nothing can be sent to it. */
static inline uint32_t channel_ring_capacity(const struct ledger_channel *record)
{
	return record->is_map ? 0 : record->capacity;
}

static inline struct ring channel_ring(const struct shm_view *view, uint32_t index,
				       const struct ledger_channel *record)
{
	return ring_at(view, index, record->page, channel_ring_capacity(record));
}

/* Whether channels_collect() may find something to do. */
static inline bool channels_may_end(const struct channels *channels)
{
	return channels->destroyed || channels->transient;
}

int channels_load(struct registry *registry, struct failure *failure);
int channels_restore(struct registry *registry);
void channels_deinit(struct channels *channels);

int channel_open(struct registry *registry, struct heap_name name, struct heap_channel *channel,
		 struct failure *failure);
/* Opens the map of that name, or creates one as `map` says, and then describes it there. */
int channel_open_map(struct registry *registry, struct heap_name name, struct heap_map *map,
		     struct failure *failure);
/* Returns whether the channel or map existed. channels_collect() must then follow. */
bool channel_destroy(struct registry *registry, struct heap_channel_id id);

/* Destroys the abandoned channels. Empties the destroyed ones until `deadline`, and frees those
 * that nobody has open. Returns whether it has finished. */
bool channels_collect(struct registry *registry, int64_t deadline);

/* Takes an audit's counts, and gives back the claims that a damaged hint had hidden. */
void channels_adopt(struct registry *registry, const struct channel_counts *counts);

/* What the daemon does to messages (message.c). */

/* Frees the messages in a ring until `deadline`, and returns whether none is left. */
bool messages_discard(const struct shm_view *view, const struct ring *ring, int64_t deadline);

/* The same for cells, from `*next` on. It leaves the claimed ones if `spares_claims`. */
bool cells_discard(const struct cells *cells, bool spares_claims, uint32_t *next, int64_t deadline);

/* Gives back the claims of all dead clients in a slot's channel, if that is acknowledged. If it is
 * destroyed, this frees the messages that have come back. */
void claims_return(struct registry *registry, uint32_t index);

/* Does that for each channel that a dead client had open. */
void messages_return(struct registry *registry, uint32_t slot);

/* Undoes the sends that a dead client had begun and not committed. */
void messages_abort(struct registry *registry, uint32_t slot);
