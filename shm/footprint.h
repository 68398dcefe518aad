/* Footprints. A client's footprint says where in the heap it may own something, so that reclaiming
 * it costs what it touched, and not what the heap holds.
 *
 * Theory: the state words are divided into ranges, and a footprint has one bit for each range.
 * Invariant: If a word says CLIENT c, OFFERED c or FREEING c, or c has frozen the slab that starts
 *            at that word, then c's footprint has the word's range. Bits are cleared only when the
 *            daemon gives the slot to a new client.
 * Writers:   Whoever is about to make c an owner sets the bit first, be that c or a giver. The fast
 *            path only tests a private copy of the bit, and leaves a new range to the slow path.
 * Notes:     Two kinds of word cannot be judged by themselves: SENT c may or may not be queued, and
 *            LENT 0 may or may not have a reader left. Searching for the answer would cost what
 *            others have queued or hold. So a client notes the slot that it is about to fill, and
 *            the object whose readers it is about to look for. A note is never removed, but a later
 *            one may overwrite it.
 * Strays:    One more footprint belongs to nobody. It has the ranges of words that were left for
 *            the daemon to finish, such as a gift to a client that has just died.
 * Order:     The daemon reads a footprint after its client's death, which orders the client's own
 *            writes. A giver's are sequentially consistent, and it then checks that the receiver
 *            still lives. So the reclaim sees the gift, or the giver reports a stray.
 * Crash:     A footprint is a hint. What a wrong bit or a lost note hides, the audit frees later.
 */
#pragma once

#include "base/bitmap.h"
#include "shm/view.h"
#include "shm/word.h"

enum {
	/* A send's note is index / SHM_NOTES:26 | generation:5 | channel:12 | slot:21. */
	NOTE_CHANNEL_SHIFT = 21,
	NOTE_GENERATION_SHIFT = 33,
	NOTE_GENERATIONS = 32,
	NOTE_INDEX_SHIFT = 38,
};

static_assert(SHM_MAX_CHANNEL_CAPACITY < 1 << NOTE_CHANNEL_SHIFT &&
		      SHM_MAX_CHANNELS <= 1 << (NOTE_GENERATION_SHIFT - NOTE_CHANNEL_SHIFT),
	      "a note can name any slot of any ring");

static inline struct shm_footprint *view_strays(const struct shm_view *view)
{
	return (struct shm_footprint *)view->footprints;
}

/* Takes an owner, a holder that names one, or a slot. */
static inline struct shm_footprint *view_footprint(const struct shm_view *view, uint32_t client)
{
	return (struct shm_footprint *)(view->footprints + (size_t)(client % SHM_MAX_CLIENTS + 1) *
								   view->footprint_stride);
}

/* Returns how many 64-bit parts of a footprint's bitmap cover the first `words` state words. */
static inline uint32_t footprint_parts(uint64_t words)
{
	return (uint32_t)div_round_up(words, UINT64_C(64) << SHM_RANGE_SHIFT);
}

static inline uint64_t footprint_size(uint64_t words)
{
	return sizeof(struct shm_footprint) + footprint_parts(words) * sizeof(uint64_t);
}

static inline bool footprint_has(const struct shm_footprint *footprint, uint32_t index)
{
	return bitmap_test_atomic(footprint->ranges, index >> SHM_RANGE_SHIFT);
}

static inline void footprint_add(struct shm_footprint *footprint, uint32_t index)
{
	if (likely(footprint_has(footprint, index)))
		return;
	bitmap_set_atomic(footprint->ranges, index >> SHM_RANGE_SHIFT);
	fence_later_stores(true);
}

/* Returns a send's note without its place, which is what identifies the object. */
static inline uint64_t note_of_ref(uint64_t ref)
{
	return (uint64_t)(ref_index(ref) / SHM_NOTES) << NOTE_INDEX_SHIFT |
	       (ref >> 32) % NOTE_GENERATIONS << NOTE_GENERATION_SHIFT;
}

ALWAYS_INLINE void footprint_note_send(struct shm_footprint *footprint, uint64_t ref,
				       uint32_t channel, uint32_t slot)
{
	store_relaxed(&footprint->sends[ref_index(ref) % SHM_NOTES],
		      note_of_ref(ref) | (uint64_t)channel << NOTE_CHANNEL_SHIFT | slot);
}

static inline void footprint_note_lent(struct shm_footprint *footprint, uint32_t index)
{
	store_relaxed(&footprint->lent[index % SHM_NOTES], index);
}
