/* Deals with the messages that no client will: those of a destroyed channel, and those that a dead
 * client had claimed or did not finish sending. The protocols are in shm/: ring.h, claim.h and
 * footprint.h. */
#include "base/bitmap.h"
#include "base/clock.h"
#include "daemon/heap/registry/registry.h"
#include "shm/doorbell.h"
#include "shm/footprint.h"

enum {
	DISCARDS_BETWEEN_CLOCKS = 256,
	/* Giving back claims reads at most this many entries of a channel's lists. A sound list
	 * needs one for each claim, a lap if its end is stale, and a few whenever a client's append
	 * wins. */
	STEPS_PER_CELL = 8,
	SPARE_STEPS = 1 << 16,
};

/* Leaves a queued object, whose word was `seen`, to a reclaim. */
static void message_free(const struct shm_view *view, uint64_t ref, uint64_t seen)
{
	for (int tries = 0; tries < WORD_TRIES && ref_is_queued(ref, seen); tries++) {
		uint64_t next =
			word_kind(seen) == HOLDER_LENT
				? word_count_down(seen)
				: word_reset(seen, seen & HOLDER_HELD ? HOLDER_LENT : HOLDER_DYING);

		if (compare_swap(&view->words[ref_index(ref)], &seen, next)) {
			footprint_add(view_strays(view), ref_index(ref));
			store_relaxed(&view->header->doorbell.has_strays, 1);
			return;
		}
	}
}

/* The daemon acts as a receiver. It commits by the CAS on the word, or for a broadcast by moving
 * the head, so a client may be emptying the ring too. */
static void message_discard(const struct shm_view *view, const struct ring *ring,
			    struct ring_message message)
{
	uint64_t seen = ref_word(view, message.ref);
	bool is_broadcast = word_kind(seen) == HOLDER_LENT;

	if (is_broadcast &&
	    !compare_swap(&ring->shared->head, &message.position, message.position + 1))
		return;
	message_free(view, message.ref, seen);
	if (!is_broadcast)
		compare_swap(&ring->shared->head, &message.position, message.position + 1);
}

/* A sound ring has fewer messages than slots, and the bound keeps a damaged one from lasting. */
bool messages_discard(const struct shm_view *view, const struct ring *ring, int64_t deadline)
{
	for (uint64_t count = 1; count <= UINT64_C(1) << ring->shift; count++) {
		uint64_t head = load_ordered(&ring->shared->head);
		struct ring_message message;
		bool filled = ring_read(ring, head, &message);

		if (load_ordered(&ring->shared->head) != head)
			continue;
		if (!filled || !message.ref)
			break;
		message_discard(view, ring, message);
		if (count % DISCARDS_BETWEEN_CLOCKS == 0 && clock_now() > deadline)
			return false;
	}
	return true;
}

/* The state is read after the ref, so a ref that is freed had no claimer while the channel existed.
 */
static void cell_discard(const struct cells *cells, uint32_t number, bool spares_claims)
{
	const struct shm_cell *cell = &cells->all[number];

	if (!(load_ordered(&cell->slot.stamp) & CELL_FILLED))
		return;

	uint64_t ref = load_ordered(&cell->slot.ref);

	if (!spares_claims || state_phase(load_ordered(&cell->state)) != CELL_CLAIMED)
		message_free(cells->view, ref, ref_word(cells->view, ref));
}

bool cells_discard(const struct cells *cells, bool spares_claims, uint32_t *next, int64_t deadline)
{
	while (*next < cells->count) {
		cell_discard(cells, (*next)++, spares_claims);
		if (*next % DISCARDS_BETWEEN_CLOCKS == 0 && clock_now() > deadline)
			return false;
	}
	*next = 0;
	return true;
}

static bool claimer_is_live(const struct registry *registry, uint32_t id)
{
	uint32_t slot = id % SHM_MAX_CLIENTS;
	const struct ledger_client *client =
		slot < registry->storage->limits.clients ? client_live(registry, slot) : NULL;

	return client && word_id(client->owner) == id;
}

/* Searches the row that starts at cell `first`, and makes it idle if no cell in it is out. */
static void row_return(const struct registry *registry, const struct cells *cells, uint32_t first,
		       bool destroyed, int64_t *steps)
{
	uint8_t *row = &cells->rows[first / ROW_CELLS];

	store_ordered(row, ROW_DOUBTED);

	uint64_t head = load_ordered(&cells->shared->head);
	uint8_t found = position_is_unclaimed(cells, head) ? ROW_IDLE : ROW_BUSY;

	for (uint32_t number = first; number < MIN(first + ROW_CELLS, cells->count); number++) {
		if (!cell_is_out(cells, number, head))
			continue;

		uint32_t id = word_id(load_ordered(&cells->all[number].state));

		found = ROW_BUSY;
		if (!claimer_is_live(registry, id))
			cell_give_back(cells, number, id, steps);
		if (destroyed)
			cell_discard(cells, number, true);
	}
	compare_swap(row, &(uint8_t){ ROW_DOUBTED }, found);
}

void claims_return(struct registry *registry, uint32_t index)
{
	struct channel *channel = &registry->channels.all[index];

	if (!channel->record || !(channel->record->flags & SHM_CHANNEL_ACKED))
		return;

	struct ring ring = channel_ring(registry->view, index, channel->record);
	struct cells cells = cells_of(&ring);
	int64_t steps = (int64_t)STEPS_PER_CELL * cells.count + SPARE_STEPS;

	for (uint32_t first = 0; (first = row_next(&cells, first)) < cells.count;
	     first += ROW_CELLS)
		row_return(registry, &cells, first, channel->destroyed, &steps);
	channel->has_stuck_claims = steps < 0;
}

/* A dead worker may have been woken for a message that it never claimed. The others would sleep on
 * for up to WAKE_LONGEST_SLEEP, so the daemon relays in its place. */
static void claimer_replace(struct registry *registry, uint32_t index)
{
	const struct ledger_channel *record = registry->channels.all[index].record;
	struct shm_channel *shared = &registry->view->channels[index];

	if (!record || !(record->flags & SHM_CHANNEL_ACKED))
		return;
	claims_return(registry, index);
	event_count_arm(&shared->arrivals);
	wake_receiver(registry->view, shared);
}

void messages_return(struct registry *registry, uint32_t slot)
{
	for (uint32_t at = 0; at < BITMAP_WORDS(registry->channels.count); at++)
		for (uint64_t bits = load_ordered(&registry->view->clients[slot].open_channels[at]);
		     bits; bits &= bits - 1)
			claimer_replace(registry, at * 64 + lowest_bit(bits));
}

/* A message stays in its slot for as long as it is queued, so the slot decides. */
static bool note_is_unsent(const struct registry *registry, uint64_t note, uint64_t ref)
{
	uint32_t index = (uint32_t)(note >> NOTE_CHANNEL_SHIFT) % SHM_MAX_CHANNELS;
	const struct ledger_channel *record = registry->channels.all[index].record;

	if (!record || record->is_map ||
	    note >> NOTE_GENERATION_SHIFT != note_of_ref(ref) >> NOTE_GENERATION_SHIFT)
		return false;

	struct ring ring = channel_ring(registry->view, index, record);
	uint32_t number = (uint32_t)note % (1 << NOTE_CHANNEL_SHIFT);

	if (record->flags & SHM_CHANNEL_ACKED)
		return number <= ring.capacity &&
		       load_ordered(&cells_of(&ring).all[number].slot.ref) != ref;
	return load_ordered(&ring_slot(&ring, number)->ref) != ref;
}

void messages_abort(struct registry *registry, uint32_t slot)
{
	const struct shm_view *view = registry->view;
	const struct ledger_client *client = ledger_at(registry->ledger, LEDGER_CLIENTS, slot);
	uint32_t program = client_program(registry, slot);

	for (uint32_t at = 0; at < SHM_NOTES; at++) {
		uint64_t note = load_relaxed(&view_footprint(view, slot)->sends[at]);
		uint32_t index = (uint32_t)(note >> NOTE_INDEX_SHIFT) * SHM_NOTES + at;
		uint64_t seen = view_has_word(view, index) ? load_ordered(&view->words[index]) : 0;

		if (!word_is_sent(seen) || word_id(seen) != word_id(client->owner) ||
		    !note_is_unsent(registry, note, ref_make(index, seen)))
			continue;
		if (word_kind(seen) == HOLDER_SENT_PERSISTENT)
			program_persist(registry, program);
		/* If a ref's holder changes the word meanwhile, the audit finishes this. */
		if (compare_swap(&view->words[index], &seen, word_unsend(seen, program)))
			account_charge(account_of(view, word_unsend(seen, program)),
				       catalog_measure(&registry->slabs->catalog, index));
	}
}
