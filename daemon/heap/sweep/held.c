#include "daemon/heap/sweep/held.h"

#include "base/bitmap.h"
#include "shm/hold.h"

#include <string.h>

/* Returns how many of the first `pages` of the slot's table are safe to touch. */
static uint32_t table_back(struct held *held, uint32_t slot, uint32_t pages)
{
	const struct metadata_table *tables = held->tables;
	uint32_t backed = held->backed_pages[slot];

	pages = MIN(pages, SHM_HOLD_PAGES);
	if (pages > backed &&
	    !metadata_back(&held->metadata, tables->fd,
			   tables->region.offset + slot * tables->region.stride +
				   (uint64_t)backed * SHM_PAGE_SIZE,
			   (uint64_t)(pages - backed) * SHM_PAGE_SIZE, METADATA_ANY_NODE))
		held->backed_pages[slot] = (uint8_t)pages;
	return MIN(pages, held->backed_pages[slot]);
}

static uint32_t table_pages(struct held *held, uint32_t slot)
{
	return table_back(held, slot, load_ordered(&held->view->clients[slot].hold_pages));
}

/* `hold_pages` is cleared last, so that the next daemon can repeat all of this after a crash. */
void held_forget(struct held *held, uint32_t slot)
{
	const struct shm_view *view = held->view;

	if (bitmap_test_atomic(view->header->readers, slot))
		bitmap_clear_atomic(view->header->readers, slot);
	memset(&view->holds[slot], 0, (size_t)table_pages(held, slot) * SHM_PAGE_SIZE);
	store_ordered(&view->clients[slot].holds_spilled, 0);
	store_ordered(&view->clients[slot].hold_pages, 0);
}

uint32_t held_count(struct held *held, uint32_t slot)
{
	const uint64_t *entries = held->view->holds[slot].entries[0][0];
	uint32_t count = 0;

	for (size_t at = table_pages(held, slot) * (SHM_PAGE_SIZE / sizeof(*entries)); at--;)
		count += load_relaxed(&entries[at]) != 0;
	return count;
}

bool held_by_anyone(struct held *held, uint32_t index)
{
	const struct shm_view *view = held->view;

	for (uint32_t slot = reader_next(view, 0); slot < SHM_MAX_CLIENTS;
	     slot = reader_next(view, slot + 1)) {
		struct hold_search search = hold_search(view, slot, index);

		if (table_back(held, slot, search.pages) < search.pages ||
		    hold_exists(search, index))
			return true;
	}
	return false;
}

/* If memory is short, the word is left for a later sweep. */
static void suspect_add(struct held *held, uint32_t index)
{
	uint32_t *suspects = array_extend(held->suspects, held->suspect_count, sizeof(*suspects));

	if (!suspects)
		return;
	held->suspects = suspects;
	held->suspects[held->suspect_count++] = index;
}

void held_suspect(struct held *held, uint32_t first, uint32_t count)
{
	for (uint32_t index = first; index < first + count; index++) {
		uint64_t *word = &held->view->words[index];
		uint64_t seen = load_relaxed(word);

		if (word_kind(seen) == HOLDER_LENT && word_id(seen) &&
		    compare_swap(word, &seen, seen | HOLDER_UNCONFIRMED) &&
		    !held_by_anyone(held, index))
			suspect_add(held, index);
	}
}

void held_reset_counts(struct held *held)
{
	while (held->suspect_count) {
		uint64_t *word = &held->view->words[held->suspects[--held->suspect_count]];
		uint64_t seen = load_ordered(word);

		if (word_kind(seen) == HOLDER_LENT && seen & HOLDER_UNCONFIRMED)
			compare_swap(word, &seen, word_lend(seen));
	}
}
