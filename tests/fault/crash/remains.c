#include "tests/fault/crash/remains.h"

#include "client/map/handle.h"
#include "shm/footprint.h"
#include "shm/group.h"
#include "shm/hold.h"
#include "shm/ring.h"
#include "tests/fault/crash/admin.h"

static bool message_is_queued(const struct shm_view *view, uint64_t ref)
{
	return ref_is_queued(ref, load_ordered(&view->words[ref_index(ref)]));
}

static size_t messages_list(const struct remains *remains, uint64_t *refs)
{
	size_t count = 0;

	for (size_t at = 0; at < remains->channel_count; at++) {
		const struct ring *ring = &remains->channels[at]->ring;
		const struct cells *cells = &remains->channels[at]->cells;
		struct ring_message message;

		for (uint32_t number = 0; number < cells->count; number++) {
			refs[count] = load_ordered(&cells->all[number].slot.ref);
			count += message_is_queued(&remains->heap->view, refs[count]);
			assert_true(count < MAX_REMAINING_MESSAGES);
		}
		for (uint64_t position = load_ordered(&ring->shared->head);
		     !cells->count && ring_read(ring, position, &message) && message.ref;
		     position++) {
			assert_true(count < MAX_REMAINING_MESSAGES);
			if (message_is_queued(&remains->heap->view, message.ref))
				refs[count++] = message.ref;
		}
	}
	return count;
}

static bool some_slot_has(const struct remains *remains, uint64_t ref)
{
	for (size_t at = 0; at < remains->channel_count; at++) {
		const struct ring *ring = &remains->channels[at]->ring;
		const struct cells *cells = &remains->channels[at]->cells;

		for (uint32_t number = 0; number < cells->count; number++)
			if (load_ordered(&cells->all[number].slot.ref) == ref)
				return true;
		for (uint64_t slot = 0; !cells->count && slot < UINT64_C(1) << ring->shift; slot++)
			if (load_ordered(&ring_slot(ring, slot)->ref) == ref)
				return true;
	}
	return false;
}

/* A shared object is noted only after it has become SENT, and the audit covers that gap. */
static void sent_verify(const struct remains *remains, uint32_t index, uint64_t word)
{
	uint64_t ref = ref_make(index, word);
	uint64_t note =
		view_footprint(&remains->heap->view, remains->victim)->sends[index % SHM_NOTES];
	bool noted = note >> NOTE_GENERATION_SHIFT == note_of_ref(ref) >> NOTE_GENERATION_SHIFT;

	if (some_slot_has(remains, ref)) {
		if (!noted)
			fail_msg("object %u was queued without a note", index);
	} else if (noted || word_kind(word) != HOLDER_SENT_PERSISTENT) {
		fail_msg("object %u was never queued, but is still %#jx", index, (uintmax_t)word);
	}
}

static bool has_reader(const struct shm_view *view, uint32_t index)
{
	for (uint32_t slot = 0; slot < load_ordered(&view->limits->clients); slot++)
		for (uint32_t at = 0; load_ordered(&view->clients[slot].owner) &&
				      at < hold_entries(hold_levels(view, slot));
		     at++)
			if (load_ordered(&view->holds[slot].entries[at]) == index)
				return true;
	return false;
}

static void word_verify(const struct remains *remains, uint32_t index)
{
	const struct shm_view *view = &remains->heap->view;
	uint64_t word = load_ordered(&view->words[index]);
	uint32_t victim = word_id(remains->victim);

	if (word_names_client(word) && word_id(word) == victim)
		fail_msg("the reclaim has missed object %u, which is %#jx", index, (uintmax_t)word);
	if (word_is_sent(word) && word_id(word) == victim)
		sent_verify(remains, index, word);
	if (word_holder(word) == holder_make(HOLDER_LENT, 0) && !has_reader(view, index))
		fail_msg("the reclaim has left object %u without an owner or a reader", index);
	/* Only a node that was not linked yet may be left for the audit. */
	if (word_is_member(word) && !(word & HOLDER_NODE) && !group_root_word(view, word))
		fail_msg("the reclaim has left member %u without its root", index);
	if (index % SHM_LINE_WORDS == 0 &&
	    word_id(load_ordered(&view_slab_of(view, index)->frozen_by)) == victim)
		fail_msg("the reclaim has left the slab of object %u frozen", index);
}

static void cells_verify(const struct remains *remains, const struct cells *cells)
{
	for (uint32_t number = 0; number < cells->count; number++) {
		uint64_t state = load_ordered(&cells->all[number].state);

		if (word_id(state) == word_id(remains->victim) &&
		    !cell_is_listed(cells, number, state))
			fail_msg("cell %u was not given back, and is %#jx", number,
				 (uintmax_t)state);
	}
}

void remains_kill_and_verify(const struct remains *remains, pid_t pid)
{
	const struct shm_view *view = &remains->heap->view;
	uint64_t queued[MAX_REMAINING_MESSAGES];
	size_t count = remains->has_receiver ? 0 : messages_list(remains, queued);

	child_kill(pid);
	admin_await_reclaim(remains->slubd, remains->victim);
	for (uint32_t index = 0; view_has_word(view, index); index++)
		word_verify(remains, index);
	for (size_t at = 0; at < remains->channel_count; at++)
		cells_verify(remains, &remains->channels[at]->cells);
	for (size_t at = 0; at < count; at++)
		if (!message_is_queued(view, queued[at]))
			fail_msg("the reclaim has freed the queued object %u",
				 ref_index(queued[at]));
}

uint32_t remains_holder(const slub_heap *heap, slub_ref ref)
{
	return word_holder(load_ordered(&heap->view.words[ref_index(ref)]));
}

void remains_leave_unsent(slub_channel *channel, slub_ref ref)
{
	slub_heap *heap = channel->heap;
	uint64_t *word = &heap->view.words[ref_index(ref)];
	enum holder_kind kind =
		word_kind(*word) == HOLDER_HEAP ? HOLDER_SENT_PERSISTENT : HOLDER_SENT;
	const struct shm_slot *slot = ring_slot(&channel->ring, channel->ring.shared->tail);

	footprint_note_send(heap->process.footprint, ref, channel->handle.index,
			    (uint32_t)(slot - channel->ring.slots));
	store_ordered(word, word_share(*word, holder_make(kind, heap->process.holder)));
}

void remains_leave_freeing(slub_heap *heap, slub_ref ref)
{
	uint64_t *word = &heap->view.words[ref_index(ref)];

	footprint_add(heap->process.footprint, ref_index(ref));
	store_ordered(word, word_renew(*word, holder_make(HOLDER_FREEING, heap->process.holder)));
}

static slub_ref private_ref(const slub_heap *heap, const void *address)
{
	uint64_t offset = heap_offset(heap, address);
	uint32_t index = 0;

	assert_true(page_find(view_page(&heap->view, offset), offset, &index));
	return ref_make(index, heap->view.words[index]);
}

void remains_leave_committed(slub_map *map, const char *key, void *object)
{
	slub_heap *heap = map->slot.heap;
	struct map_pair *intent = &map->table.header->intent;
	struct map_entry *entry = got(slub_alloc(heap, map_value_offset(strlen(key)), 0));
	struct slub_entry old;

	assert_ok(slub_map_get(map, key, strlen(key), &old));
	memcpy(entry, (const struct map_entry *)old.key - 1, sizeof(*entry) + strlen(key));
	assert_ok(slub_map_release(map, &old));
	entry->object = private_ref(heap, object);
	*intent = (struct map_pair){ private_ref(heap, entry),
				     intent->ticket + (1 << MAP_NODE_BITS) };
}
