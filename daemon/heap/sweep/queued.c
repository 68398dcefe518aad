/* The audit's pass over the rings. It makes each channel the holder of the objects that it has
 * queued (shm/ring.h), confirms the broadcast ones (shm/hold.h), and counts them. */
#include "daemon/heap/sweep/sweep.h"
#include "shm/claim.h"

/* Makes the channel the holder of a queued object, or clears UNCONFIRMED in a broadcast one unless
 * the channel is destroyed. Returns whether the ref still names a queued object. */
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

/* This sees every message from position `from` on that was queued before it began, unless a client
 * receives it meanwhile. */
static struct channel_counts ring_survey(const struct slab_catalog *catalog, uint32_t index,
					 const struct ledger_channel *record, bool destroyed,
					 uint64_t from)
{
	struct ring ring = channel_ring(catalog->view, index, record);
	uint64_t tail = load_ordered(&ring.shared->tail);
	uint64_t head = load_ordered(&ring.shared->head);
	struct channel_counts counts = { .serial = record->serial, .sent = tail };
	struct ring_message message;

	head = MAX(head, from);
	for (int64_t at = 0; at < MIN((int64_t)(tail + 1 - head), INT64_C(1) << ring.shift); at++) {
		if (!ring_read(&ring, head + (uint64_t)at, &message))
			continue;
		counts.ended |= !message.ref;
		counts.sent += message.ref && message.position == tail;
		if (!message_confirm(catalog, index, destroyed, message.ref))
			continue;
		counts.depth++;
		counts.bytes += message.length;
		counts.memory += catalog_measure(catalog, ref_index(message.ref));
	}
	return counts;
}

/* A message stays in its cell, so this too sees every one that was queued before it began. */
static struct channel_counts cells_survey(const struct slab_catalog *catalog, uint32_t index,
					  const struct ledger_channel *record)
{
	struct ring ring = channel_ring(catalog->view, index, record);
	struct cells cells = cells_of(&ring);
	struct channel_counts counts = { .serial = record->serial,
					 .sent = load_ordered(&ring.shared->tail) };
	uint64_t head = load_ordered(&ring.shared->head);

	for (uint32_t number = 0; number < cells.count; number++) {
		uint64_t stamp = load_ordered(&cells.all[number].slot.stamp);
		uint64_t ref = load_ordered(&cells.all[number].slot.ref);

		if (cell_is_out(&cells, number, head))
			row_make_busy(&cells, number);
		if (!(stamp & CELL_FILLED))
			continue;
		counts.ended |= !ref;
		if (!message_confirm(catalog, index, false, ref))
			continue;
		counts.depth++;
		counts.bytes += stamp >> 1;
		counts.memory += catalog_measure(catalog, ref_index(ref));
	}
	return counts;
}

/* This reads the channels from the ledger, since a client may have created one after the audit
 * began, sent to it and died. */
void queues_survey(struct sweep *sweep, bool resumes)
{
	const struct sweep_common *common = sweep->common;

	for (uint32_t index = 0; index < ledger_get(common->ledger, LEDGER_CHANNELS); index++) {
		struct channel_counts *counts = &sweep->channels[index];
		struct ledger_channel record;

		pthread_mutex_lock(&common->ring_locks[index]);

		enum ledger_state state =
			ledger_read(common->ledger, LEDGER_CHANNELS, index, &record);

		/* Destroying a channel rewrites its seal, so a record that looks damaged may have
		 * just changed. */
		if (state == LEDGER_DAMAGED)
			state = ledger_read(common->ledger, LEDGER_CHANNELS, index, &record);
		if ((state == LEDGER_LIVE || state == LEDGER_PENDING) && !record.is_map) {
			bool is_known = resumes && counts->serial == record.serial;
			struct channel_counts found =
				record.flags & SHM_CHANNEL_ACKED
					? cells_survey(common->catalog, index, &record)
					: ring_survey(common->catalog, index, &record,
						      state == LEDGER_PENDING,
						      is_known ? counts->sent : 0);

			if (!is_known)
				*counts = found;
		}
		pthread_mutex_unlock(&common->ring_locks[index]);
	}
}
