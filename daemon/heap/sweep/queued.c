/* The sweep's pass over the rings, before it scans the slabs. It makes each channel the holder of
 * the objects that it has queued (shm/ring.h), clears SUSPECT in the broadcast ones (shm/hold.h),
 * and counts them. */
#include "daemon/heap/sweep/reclaim.h"
#include "daemon/heap/sweep/sweep.h"
#include "shm/ring.h"

/* This caches the slab of the last object, since the next is likely to be in the same one. */
struct measure {
	uint32_t id;
	struct shm_slab slab;
};

static uint64_t object_measure(const struct slab_catalog *catalog, struct measure *last,
			       uint32_t index)
{
	uint32_t id = load_relaxed(&catalog->view->lines[index / SHM_LINE_WORDS]);
	struct ledger_slab record;

	if (id != last->id) {
		bool exists =
			ledger_is_used(catalog->ledger, LEDGER_SLABS, id) &&
			ledger_read(catalog->ledger, LEDGER_SLABS, id, &record) == LEDGER_LIVE;

		*last = (struct measure){ id, exists ? catalog_describe(catalog, id, &record)
						     : (struct shm_slab){ 0 } };
	}

	uint32_t number = index - last->slab.first_word;

	return number < last->slab.objects ? slab_extent(catalog->view, &last->slab, number).size
					   : 0;
}

/* Makes the channel the holder of a queued object, or clears SUSPECT in a broadcast one unless the
 * channel is destroyed. Returns whether the ref still names a queued object. */
static bool message_confirm(const struct slab_catalog *catalog, uint32_t channel, bool destroyed,
			    uint64_t ref)
{
	if (!view_has_word(catalog->view, ref_index(ref)))
		return false;

	uint64_t *word = &catalog->view->words[ref_index(ref)];
	uint64_t seen = load_ordered(word);

	for (int tries = 0; tries < WORD_TRIES && ref_is_queued(ref, seen); tries++) {
		if (word_kind(seen) == HOLDER_CHANNEL)
			return true;
		if (word_kind(seen) != HOLDER_LENT) {
			if (compare_swap(word, &seen,
					 word_share(seen, holder_make(HOLDER_CHANNEL, channel))))
				return true;
		} else if (destroyed || !(seen & HOLDER_UNCONFIRMED) ||
			   compare_swap(word, &seen, seen & ~(uint64_t)HOLDER_UNCONFIRMED)) {
			return true;
		}
	}
	return false;
}

/* This sees every message that was queued before it began, unless a client receives it
 * meanwhile. */
static void ring_survey(const struct slab_catalog *catalog, uint32_t index,
			const struct ledger_channel *record, struct channel_survey *survey)
{
	struct ring ring = ring_at(catalog->view, index, record->page, record->capacity);
	struct channel_counts *counts = &survey->counts[index];
	uint64_t tail = load_ordered(&ring.shared->tail);
	uint64_t head = load_ordered(&ring.shared->head);
	int64_t count = MIN((int64_t)(tail + 1 - head), INT64_C(1) << ring.shift);
	struct measure last = { 0 };
	struct ring_message message;

	*counts = (struct channel_counts){ .serial = record->serial, .sent = tail };
	for (int64_t at = 0; at < count; at++) {
		if (!ring_read(&ring, head + (uint64_t)at, &message))
			continue;
		counts->ended |= !message.ref;
		counts->sent += message.ref && message.position == tail;
		if (!message_confirm(catalog, index, bitmap_test(survey->destroyed, index),
				     message.ref))
			continue;
		counts->depth++;
		counts->bytes += message.length;
		counts->memory += object_measure(catalog, &last, ref_index(message.ref));
	}
}

/* This reads the channels from the ledger, not from the survey. A client may have created one since
 * the sweep began, sent to it and died, and its messages would be freed as a dead client's. */
void queues_survey(const struct slab_catalog *catalog, struct channel_survey *survey)
{
	for (uint32_t index = 0; index < ledger_get(catalog->ledger, LEDGER_CHANNELS); index++) {
		struct ledger_channel record;
		enum ledger_state state =
			ledger_read(catalog->ledger, LEDGER_CHANNELS, index, &record);

		/* Destroying a channel rewrites its seal, so a record that looks damaged may have
		 * just changed. */
		if (state == LEDGER_DAMAGED)
			state = ledger_read(catalog->ledger, LEDGER_CHANNELS, index, &record);
		if (state == LEDGER_LIVE || state == LEDGER_PENDING)
			ring_survey(catalog, index, &record, survey);
	}
}
