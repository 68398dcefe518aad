/* Theory: an entry has its heap's whole range in one word, so a search takes no lock, writes
 * nothing, and never reads a handle, which another thread may be unmapping.
 * Order:  An entry gets its handle before its range, and loses its range before the heap is
 *         unmapped. So only its own entry ever matches an address in an open heap.
 * Forks:  A child that is forked at any moment finds each entry whole, or without a range.
 * Loans:  A fork uses handles without the program's knowledge, and slub_disconnect() cannot wait
 *         for it, since a fork handler may want a lock that the caller has. So whichever of the two
 *         ends last closes the handle. */
#include "client/handle/directory.h"

enum {
	MAX_OPEN_HEAPS = 2 * SHM_MAX_CLIENTS,
	/* A range is start:36 | size:28, both in units of the smallest heap. */
	UNIT_SHIFT = 20,
	SIZE_BITS = 28,
	/* These are the bits of an entry's `loan`. */
	MAY_BORROW = 1 << 0,
	BORROWED = 1 << 1,
};
static_assert(SHM_MIN_SIZE == 1 << UNIT_SHIFT, "a heap is a whole number of units");

static struct directory_entry {
	uint64_t range;
	struct slub_heap *heap;
	uint32_t loan;
} entries[MAX_OPEN_HEAPS];
static uint32_t entries_end;
static bool has_inheriting;

static bool range_contains(uint64_t range, const void *address)
{
	return ((uintptr_t)address >> UNIT_SHIFT) - (range >> SIZE_BITS) < range % bit64(SIZE_BITS);
}

FAST_PATH slub_heap *slub_heap_of(const void *address)
{
	const struct directory_entry *end = entries + load_acquire(&entries_end);

	for (const struct directory_entry *entry = entries; entry < end; entry++) {
		uint64_t range = load_acquire(&entry->range);

		if (!range_contains(range, address))
			continue;

		struct slub_heap *heap = load_acquire(&entry->heap);

		if (likely(heap && load_relaxed(&entry->range) == range))
			return heap;
	}
	return null_with(error_note(-EINVAL, "the address is in no heap that this process maps"));
}

int directory_add(struct slub_heap *heap)
{
	uint32_t at = 0;

	while (load_relaxed(&entries[at].heap) ||
	       !compare_swap(&entries[at].heap, &(struct slub_heap *){ NULL }, heap))
		if (++at == MAX_OPEN_HEAPS)
			return error_note(-EMFILE, "this process has its limit of 16,384 handles");
	heap->entry = &entries[at];
	for (uint32_t end = load_relaxed(&entries_end);
	     end <= at && !compare_swap(&entries_end, &end, at + 1);)
		;
	store_release(&entries[at].range, (uintptr_t)heap->view.base >> UNIT_SHIFT << SIZE_BITS |
						  view_span(&heap->view) >> UNIT_SHIFT);
	if (heap->inherits_holds) {
		store_ordered(&has_inheriting, true);
		store_ordered(&entries[at].loan, MAY_BORROW);
	}
	return 0;
}

bool directory_remove(struct slub_heap *heap)
{
	struct directory_entry *entry = heap->entry;

	if (!entry)
		return true;
	store_ordered(&entry->range, 0);
	if (fetch_and(&entry->loan, ~(uint32_t)MAY_BORROW) & BORROWED)
		return false;
	store_release(&entry->heap, NULL);
	return true;
}

bool directory_has_inheriting(void)
{
	return load_ordered(&has_inheriting);
}

struct slub_heap *directory_borrow_next(uint32_t *position)
{
	while (*position < load_acquire(&entries_end)) {
		struct directory_entry *entry = &entries[(*position)++];

		if (compare_swap(&entry->loan, &(uint32_t){ MAY_BORROW }, MAY_BORROW | BORROWED))
			return entry->heap;
	}
	return NULL;
}

struct slub_heap *directory_next_borrowed(uint32_t *position)
{
	while (*position < load_acquire(&entries_end)) {
		const struct directory_entry *entry = &entries[(*position)++];

		if (load_acquire(&entry->loan) & BORROWED)
			return entry->heap;
	}
	return NULL;
}

bool directory_give_back(struct slub_heap *heap)
{
	return fetch_and(&heap->entry->loan, ~(uint32_t)BORROWED) & MAY_BORROW;
}
