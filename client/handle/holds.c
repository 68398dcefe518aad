/* The memory of this process's table of holds, and what a new identity finds in it.
 * client/alloc/hold-table.c has the operations on it, and client/fork.c the protocol of forks. */
#include "client/handle/holds.h"

#include <string.h>

/* A hold must not wait for the daemon, so the client backs these pages itself. With madvise(), a
 * shortage is an error and not SIGBUS. A kernel without MADV_POPULATE_WRITE gives EINVAL. */
int holds_grow(struct slub_heap *heap, uint32_t levels)
{
	int saved = errno;
	bool backed = madvise(holds_shared(heap), hold_entries(levels + 1) * sizeof(uint32_t),
			      MADV_POPULATE_WRITE) == 0 ||
		      errno == EINVAL;

	errno = saved;
	if (!backed)
		return error_note(-ENOMEM,
				  "no page is left for this process's table of holds: its memory "
				  "limit is reached, or the file system of --backing-dir is full");
	compare_swap(&heap->hold_levels, &(uint32_t){ levels }, levels + 1);
	compare_swap(&heap_client(heap)->hold_levels, &levels, levels + 1);
	return 0;
}

uint32_t holds_count(const struct slub_heap *heap)
{
	uint32_t count = 0;

	for (uint32_t at = 0; at < hold_entries(heap->hold_levels); at++)
		count += hold_index(heap->holds[at]) != 0;
	return count;
}

void holds_clear(struct slub_heap *heap)
{
	memset(heap->holds, 0, hold_entries(heap->hold_levels) * sizeof(*heap->holds));
	heap->hold_levels = 0;
}

/* A search may have passed this process's table before it had the entry, and reach the parent's
 * after that has lost it. A new generation makes the CAS fail that would follow such a search. */
static void searches_defeat(uint64_t *word)
{
	uint64_t seen = load_ordered(word);

	while (word_is_pinned(seen) && !word_broadcast_count(seen) &&
	       !compare_swap(word, &seen, seen + word_step(seen)))
		;
}

int holds_inherit(struct slub_heap *heap)
{
	for (uint32_t level = 0; level < heap->hold_levels; level++) {
		int error = holds_grow(heap, level);

		if (error)
			return error;
	}
	__atomic_add_fetch(&heap_client(heap)->reader, holds_count(heap), __ATOMIC_SEQ_CST);
	reader_list(&heap->view, heap_slot(heap));
	for (uint32_t at = 0; at < hold_entries(heap->hold_levels); at++) {
		uint32_t index = hold_index(heap->holds[at]);

		if (index) {
			store_ordered(&holds_shared(heap)[at], index);
			searches_defeat(&heap->view.words[index]);
		} else if (heap->holds[at]) {
			heap->holds[at] = 0;
		}
	}
	return 0;
}
