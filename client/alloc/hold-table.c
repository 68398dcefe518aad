/* This process's entries in its table of holds (shm/hold.h). No call takes a lock, and only the
 * table's growth makes a system call. */
#include "client/alloc/alloc.h"

#include "base/bitmap.h"

#include <sys/mman.h>

#define KEY_MASK (~(uint64_t)HOLD_COUNT_MASK)

static uint32_t own_slot(const struct slub_heap *heap)
{
	return heap->process.owner % SHM_MAX_CLIENTS;
}

/* A hold must not wait for the daemon, so the client backs these pages itself. With madvise(), a
 * shortage is an error and not SIGBUS. A kernel without MADV_POPULATE_WRITE gives EINVAL. */
static NOINLINE int table_grow(struct slub_heap *heap, uint32_t pages)
{
	const struct shm_view *view = &heap->view;
	uint32_t slot = own_slot(heap);
	struct shm_client *client = &view->clients[slot];
	int saved = errno;
	bool backed = madvise(&view->holds[slot], (size_t)(pages + 1) * SHM_PAGE_SIZE,
			      MADV_POPULATE_WRITE) == 0 ||
		      errno == EINVAL;

	errno = saved;
	if (!backed)
		return error_note(-ENOMEM,
				  "no page is left for this process's table of holds: its memory "
				  "limit is reached, or the file system of --backing-dir is full");
	bitmap_set_atomic(view->header->readers, slot);
	compare_swap(&client->hold_pages, &pages, pages + 1);
	return 0;
}

static bool entry_has_spilled(const uint64_t *entry, uint64_t key)
{
	return (uintptr_t)entry % SHM_PAGE_SIZE / SHM_LINE_SIZE != hold_set(hold_index(key));
}

/* Claims an unused entry for `key`. Returns false if another thread was first. */
static bool entry_begin(struct slub_heap *heap, uint64_t *entry, uint64_t key)
{
	bool spills = entry_has_spilled(entry, key);
	uint64_t unused = 0;

	if (unlikely(spills))
		__atomic_add_fetch(&heap_client(heap)->holds_spilled, 1, __ATOMIC_SEQ_CST);
	if (likely(compare_swap(entry, &unused, key + 1)))
		return true;
	if (spills)
		__atomic_sub_fetch(&heap_client(heap)->holds_spilled, 1, __ATOMIC_SEQ_CST);
	return false;
}

/* Returns an unused entry in the key's own set, or in any set once the table cannot grow. */
static uint64_t *entry_find_unused(struct hold_search search, uint64_t key)
{
	search.first_set = hold_set(hold_index(key));
	search.end_set = search.first_set + 1;

	uint64_t *entry = hold_find(search, UINT64_MAX, 0);

	if (entry || search.pages < SHM_HOLD_PAGES)
		return entry;
	return hold_find((struct hold_search){ search.table, search.pages, 0, SHM_HOLD_SETS },
			 UINT64_MAX, 0);
}

int hold_table_add(struct slub_heap *heap, uint64_t key, uint64_t **entry)
{
	int error = 0;

	while (!error) {
		struct hold_search search =
			hold_search(&heap->view, own_slot(heap), hold_index(key));

		if ((*entry = hold_find(search, KEY_MASK, key))) {
			uint64_t seen = load_relaxed(*entry);

			if (seen == (key | HOLD_COUNT_MASK))
				return error_note(-EOVERFLOW, "this process has its limit of "
							      "32,767 holds on that object");
			if ((seen & KEY_MASK) == key && compare_swap(*entry, &seen, seen + 1))
				return 0;
		} else if ((*entry = entry_find_unused(search, key))) {
			if (entry_begin(heap, *entry, key))
				return 0;
		} else if (search.pages < SHM_HOLD_PAGES) {
			error = table_grow(heap, search.pages);
		} else {
			error = error_note(
				-ENOBUFS,
				"this process holds its limit of 16,384 objects; release some");
		}
	}
	return error;
}

/* Threads that add the same key at once may get an entry each, and later remove each other's. A
 * search can then miss the key, but only if a removal began during it, so it repeats in that
 * case. */
uint64_t *hold_table_find(struct slub_heap *heap, uint64_t key)
{
	for (;;) {
		uint64_t removals = load_ordered(&heap->process.hold_removals);
		uint64_t *entry = hold_find(
			hold_search(&heap->view, own_slot(heap), hold_index(key)), KEY_MASK, key);

		if (likely(entry) || load_ordered(&heap->process.hold_removals) == removals)
			return entry;
	}
}

bool hold_table_remove(struct slub_heap *heap, uint64_t key, uint64_t *entry)
{
	while (entry || (entry = hold_table_find(heap, key))) {
		uint64_t seen = load_ordered(entry);

		if ((seen & KEY_MASK) != key) {
			entry = NULL;
			continue;
		}
		__atomic_add_fetch(&heap->process.hold_removals, 1, __ATOMIC_SEQ_CST);
		if (!compare_swap(entry, &seen, seen == key + 1 ? 0 : seen - 1))
			continue;
		if (unlikely(seen == key + 1 && entry_has_spilled(entry, key)))
			__atomic_sub_fetch(&heap_client(heap)->holds_spilled, 1, __ATOMIC_SEQ_CST);
		return true;
	}
	return false;
}
