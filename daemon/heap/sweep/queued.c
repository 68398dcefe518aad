/* The audit's pass over the rings. It makes each channel the holder of the objects that it has
 * queued (shm/ring.h), confirms the broadcast ones (shm/hold.h), and counts them. */
#include "base/clock.h"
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

/* The claims of one channel, by the claimer's slot. */
struct claim_tally {
	struct worker_claims {
		uint32_t id;
		struct amount claimed;
	} * slots;    /* NULL until the first claim, or without memory */
	uint32_t end; /* no slot from here on has a claim */
};

static void claim_tally_add(struct claim_tally *tally, uint32_t id, uint64_t bytes)
{
	uint32_t slot = id % SHM_MAX_CLIENTS;

	tally->slots = tally->slots ?: sparse_new(SHM_MAX_CLIENTS, sizeof(*tally->slots));
	if (!tally->slots)
		return;
	tally->slots[slot].id = id;
	tally->slots[slot].claimed.objects++;
	tally->slots[slot].claimed.bytes += bytes;
	tally->end = MAX(tally->end, slot + 1);
}

/* Inserts the claimer in order, unless the list is full of greater ones. */
static void claimer_rank(struct claim_counts *counts, struct claimer claimer)
{
	uint32_t at = MIN(counts->claimer_count, MAX_CLAIMERS);

	for (; at && counts->claimers[at - 1].claims < claimer.claims; at--)
		if (at < MAX_CLAIMERS)
			counts->claimers[at] = counts->claimers[at - 1];
	if (at < MAX_CLAIMERS)
		counts->claimers[at] = claimer;
	counts->claimer_count++;
}

static void claim_tally_finish(struct claim_tally *tally, struct claim_counts *counts,
			       struct usage *usage)
{
	for (uint32_t slot = 0; slot < tally->end; slot++) {
		const struct worker_claims *worker = &tally->slots[slot];

		if (!worker->claimed.objects)
			continue;
		claimer_rank(counts,
			     (struct claimer){ worker->id, (uint32_t)worker->claimed.objects });
		if (usage)
			usage_add(usage, USAGE_CLAIMED + slot, 0, worker->claimed);
	}
	sparse_free(tally->slots);
}

/* A message stays in its cell, so this too sees every one that was queued before it began. Each
 * claim from the returned list moves that list's head. */
struct channel_counts cells_survey(const struct slab_catalog *catalog, uint32_t index,
				   const struct ledger_channel *record, struct usage *usage)
{
	struct ring ring = channel_ring(catalog->view, index, record);
	struct cells cells = cells_of(&ring);
	struct channel_counts counts = {
		.serial = record->serial,
		.sent = load_ordered(&ring.shared->tail),
		.claims.redeliveries = load_ordered(&ring.shared->returned_head),
	};
	struct claim_tally tally = { 0 };
	uint64_t head = load_ordered(&ring.shared->head);

	for (uint32_t number = 0; number < cells.count; number++) {
		const struct shm_cell *cell = &cells.all[number];
		uint64_t stamp = load_ordered(&cell->slot.stamp);
		uint64_t ref = load_ordered(&cell->slot.ref);
		uint64_t state = load_ordered(&cell->state);
		uint32_t attempts = load_relaxed(&cell->attempts);

		if (cell_is_out(&cells, number, head))
			row_make_busy(&cells, number);
		if (!(stamp & CELL_FILLED))
			continue;
		counts.ended |= !ref;
		if (!message_confirm(catalog, index, false, ref))
			continue;

		uint64_t memory = catalog_measure(catalog, ref_index(ref));

		counts.depth++;
		counts.bytes += stamp >> 1;
		counts.memory += memory;
		if (attempts > counts.claims.highest_attempts) {
			counts.claims.highest_attempts = attempts;
			counts.claims.most_tried = ref;
		}
		if (state_phase(state) == CELL_CLAIMED) {
			counts.claims.claimed++;
			claim_tally_add(&tally, word_id(state), memory);
		}
	}
	claim_tally_finish(&tally, &counts.claims, usage);
	return counts;
}

static void counts_replace(struct channel_counts *counts, struct channel_counts found,
			   uint32_t capacity)
{
	if (found.depth >= capacity)
		found.full_since =
			(counts->serial == found.serial ? counts->full_since : 0) ?: clock_now();
	*counts = found;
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
					? cells_survey(common->catalog, index, &record,
						       is_known ? NULL : sweep->usage)
					: ring_survey(common->catalog, index, &record,
						      state == LEDGER_PENDING,
						      is_known ? counts->sent : 0);

			if (!is_known)
				counts_replace(counts, found, record.capacity);
		}
		pthread_mutex_unlock(&common->ring_locks[index]);
	}
}
