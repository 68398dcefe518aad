#include "daemon/heap/slab/grant.h"
#include "daemon/heap/state.h"
#include "daemon/heap/sweep/reclaim.h"
#include "shm/ring.h"

/* The slab of the last object, which the next is likely to share. */
struct measure {
	uint32_t id;
	struct shm_slab slab;
};

static uint64_t object_measure(const struct heap *heap, struct measure *last, uint32_t index)
{
	uint32_t id = load_relaxed(&heap->view.lines[index / SHM_LINE_WORDS]);
	struct ledger_slab record;

	if (id != last->id) {
		bool exists = ledger_is_used(&heap->ledger, LEDGER_SLABS, id) &&
			      ledger_read(&heap->ledger, LEDGER_SLABS, id, &record) == LEDGER_LIVE;

		*last = (struct measure){ id, exists ? slab_describe_record(heap, id, &record)
						     : (struct shm_slab){ 0 } };
	}

	uint32_t number = index - last->slab.first_word;

	return number < last->slab.objects ? slab_extent(&heap->view, &last->slab, number).size : 0;
}

/* Returns whether the ref still stands for an object. */
static bool message_confirm(const struct heap *heap, uint32_t channel, bool destroyed, uint64_t ref)
{
	if (!view_has_word(&heap->view, ref_index(ref)))
		return false;

	uint64_t *word = &heap->view.words[ref_index(ref)];
	uint64_t seen = load_ordered(word);

	for (int tries = 0; tries < WORD_TRIES && ref_is_queued(ref, seen); tries++) {
		if (word_kind(seen) == HOLDER_CHANNEL)
			return true;
		if (word_kind(seen) != HOLDER_LENT) {
			if (compare_swap(word, &seen,
					 word_share(seen, holder_make(HOLDER_CHANNEL, channel))))
				return true;
		} else if (destroyed || !(seen & HOLDER_SUSPECT) ||
			   compare_swap(word, &seen, seen & ~(uint64_t)HOLDER_SUSPECT)) {
			return true;
		}
	}
	return false;
}

/* It sees each message that was queued before it began, unless that is received meanwhile. */
static void ring_survey(const struct heap *heap, uint32_t index,
			const struct ledger_channel *record, struct queue_survey *survey)
{
	struct ring ring = ring_at(&heap->view, index, record->page, record->capacity);
	struct queue_tally *tally = &survey->tallies[index];
	uint64_t tail = load_ordered(&ring.shared->tail);
	uint64_t head = load_ordered(&ring.shared->head);
	int64_t count = MIN((int64_t)(tail + 1 - head), INT64_C(1) << ring.shift);
	struct measure last = { 0 };
	struct ring_message message;

	*tally = (struct queue_tally){ .serial = record->serial, .sent = tail };
	for (int64_t at = 0; at < count; at++) {
		if (!ring_read(&ring, head + (uint64_t)at, &message))
			continue;
		tally->ended |= !message.ref;
		tally->sent += message.ref && message.position == tail;
		if (!message_confirm(heap, index, queue_is_destroyed(survey, index), message.ref))
			continue;
		tally->depth++;
		tally->bytes += message.length;
		tally->memory += object_measure(heap, &last, ref_index(message.ref));
	}
}

/* The ledger, and not the plan, since a client may have made a channel, sent and died since. */
void queues_survey(const struct heap *heap, struct queue_survey *survey)
{
	for (uint32_t index = 0; index < ledger_get(&heap->ledger, LEDGER_CHANNELS); index++) {
		struct ledger_channel record;
		enum ledger_state state =
			ledger_read(&heap->ledger, LEDGER_CHANNELS, index, &record);

		/* Its seal alone may be changing, as it is destroyed. */
		if (state == LEDGER_DAMAGED)
			state = ledger_read(&heap->ledger, LEDGER_CHANNELS, index, &record);
		if (state == LEDGER_LIVE || state == LEDGER_PENDING)
			ring_survey(heap, index, &record, survey);
	}
}
