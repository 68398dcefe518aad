#include "daemon/heap/sweep/held.h"

#include "base/bitmap.h"
#include "shm/hold.h"

#include <string.h>

void suspects_add(struct suspects *suspects, uint32_t index, uint64_t word, uint32_t former)
{
	struct suspect *all = array_extend(suspects->all, suspects->count, sizeof(*all));

	if (!all)
		return;
	suspects->all = all;
	suspects->all[suspects->count++] = (struct suspect){ word, index, former, false };
}

/* Returns whether the first `levels` of the slot's table are safe to touch. */
static bool table_back(struct held *held, uint32_t slot, uint32_t levels)
{
	const struct metadata_table *tables = held->tables;

	if (levels <= load_acquire(&held->backed_levels[slot]))
		return true;
	pthread_mutex_lock(&held->backing);

	uint64_t backed = hold_entries(held->backed_levels[slot]) * sizeof(uint32_t);
	uint64_t needed = hold_entries(levels) * sizeof(uint32_t);

	if (needed > backed &&
	    !metadata_back(&held->metadata, tables->fd,
			   tables->region.offset + slot * tables->region.stride + backed,
			   needed - backed, METADATA_ANY_NODE))
		store_release(&held->backed_levels[slot], (uint8_t)levels);
	pthread_mutex_unlock(&held->backing);
	return levels <= load_acquire(&held->backed_levels[slot]);
}

/* Returns how many levels of the slot's table are in use and safe to touch. */
static uint32_t table_levels(struct held *held, uint32_t slot)
{
	uint32_t levels = hold_levels(held->view, slot);

	while (levels && !table_back(held, slot, levels))
		levels--;
	return levels;
}

/* `hold_levels` is cleared last, so that the next daemon can repeat all of this after a crash. */
void held_forget(struct held *held, uint32_t slot, void (*ended)(void *context, uint32_t index),
		 void *context)
{
	const struct shm_view *view = held->view;
	uint32_t *entries = view->holds[slot].entries;
	uint32_t levels = table_levels(held, slot);

	for (uint32_t at = 0; at < hold_entries(levels); at++)
		if (load_relaxed(&entries[at]))
			ended(context, exchange(&entries[at], 0));
	store_ordered(&view->clients[slot].reader, 0);
	store_ordered(&view->clients[slot].hold_levels, 0);
	reader_evict(view, slot);
}

/* This is a radix sort, since qsort() took most of an audit's time among many holds. */
static void indexes_sort(uint32_t *indexes, uint32_t count, uint32_t *scratch)
{
	for (unsigned shift = 0; shift < 32; shift += 8) {
		uint32_t starts[UINT8_MAX + 2] = { 0 };

		for (uint32_t at = 0; at < count; at++)
			starts[(uint8_t)(indexes[at] >> shift) + 1]++;
		for (unsigned digit = 0; digit < UINT8_MAX; digit++)
			starts[digit + 1] += starts[digit];
		for (uint32_t at = 0; at < count; at++)
			scratch[starts[(uint8_t)(indexes[at] >> shift)]++] = indexes[at];
		memcpy(indexes, scratch, count * sizeof(*indexes));
	}
}

/* An object has two entries if two threads came to hold it at once, or if it was held before its
 * broadcast. */
uint32_t held_list(struct held *held, uint32_t slot, uint32_t indexes[static SHM_HOLD_ENTRIES])
{
	const uint32_t *entries = held->view->holds[slot].entries;
	uint32_t end = hold_entries(table_levels(held, slot));
	uint32_t found = 0, distinct = 0;

	for (uint32_t at = 0; at < end && found < SHM_MAX_HOLDS; at++) {
		indexes[found] = load_relaxed(&entries[at]);
		found += indexes[found] && view_has_word(held->view, indexes[found]);
	}
	indexes_sort(indexes, found, indexes + SHM_MAX_HOLDS);
	for (uint32_t at = 0; at < found; at++)
		if (!distinct || indexes[at] != indexes[distinct - 1])
			indexes[distinct++] = indexes[at];
	return distinct;
}

bool held_by(struct held *held, uint32_t slot, uint32_t index)
{
	return hold_exists(&held->view->holds[slot], table_levels(held, slot), index);
}

void held_measure(struct held *held)
{
	for (uint32_t slot = 0; slot < load_acquire(&held->view->limits->clients); slot++)
		table_back(held, slot, hold_levels(held->view, slot));
}

static void table_gather(const struct shm_holds *table, uint32_t levels, uint64_t *bitmap,
			 uint64_t words)
{
	for (uint32_t at = 0; at < hold_entries(levels); at++) {
		uint32_t index = load_ordered(&table->entries[at]);

		if (index && index < words)
			bitmap_set(bitmap, index);
	}
}

/* Each table is either searched for every suspect or read whole, whichever reads less of it. A
 * table that cannot be read may have any of them. */
void held_search(struct held *held, struct suspects *suspects)
{
	const struct shm_view *view = held->view;
	uint64_t words = load_acquire(&view->limits->words);
	uint64_t *gathered = NULL;

	if (!suspects->count)
		return;

	struct suspect *end = suspects->all + suspects->count;

	for (struct reader_walk walk = { 0 }; reader_next(view, &walk);) {
		const struct shm_holds *table = &view->holds[walk.slot];
		uint32_t levels = hold_levels(view, walk.slot);
		bool readable = table_back(held, walk.slot, levels);

		if (readable && suspects->count * levels * SHM_HOLD_WAYS > hold_entries(levels) &&
		    (gathered = gathered ?: sparse_new(BITMAP_WORDS(words), sizeof(*gathered)))) {
			table_gather(table, levels, gathered, words);
			continue;
		}
		for (struct suspect *suspect = suspects->all; levels && suspect < end; suspect++)
			suspect->is_held = suspect->is_held || !readable ||
					   hold_exists(table, levels, suspect->index);
	}
	for (struct suspect *suspect = suspects->all; gathered && suspect < end; suspect++)
		suspect->is_held |= bitmap_test(gathered, suspect->index);
	sparse_free(gathered);
}

void broadcasts_suspect(const struct shm_view *view, struct suspects *suspects, uint32_t first,
			uint32_t count)
{
	for (uint32_t index = first; index < first + count; index++) {
		uint64_t seen = load_relaxed(&view->words[index]);

		if (word_kind(seen) == HOLDER_LENT && word_id(seen) &&
		    compare_swap(&view->words[index], &seen, seen | HOLDER_UNCONFIRMED))
			suspects_add(suspects, index, seen | HOLDER_UNCONFIRMED, (uint32_t)seen);
	}
}

void broadcasts_reset(const struct shm_view *view, struct suspects *suspects)
{
	while (suspects->count) {
		struct suspect *suspect = &suspects->all[--suspects->count];
		uint64_t *word = &view->words[suspect->index];

		if (!suspect->is_held && load_ordered(word) == suspect->word)
			compare_swap(word, &suspect->word, word_lend(suspect->word));
	}
}
