/* This process's table of holds (shm/hold.h). No call takes a lock, and only the table's growth
 * makes a system call.
 *
 * Each shared entry has a private half, with the hold's key and how often it is held. A thread
 * claims the shared entry before it sets the private half, and clears them in the other order. So a
 * thread that finds a key knows that searches will find its index. */
#include "client/alloc/alloc.h"
#include "shm/hold.h"

#include <sys/mman.h>

#define KEY_MASK (~(uint64_t)HOLD_COUNT_MASK)

static uint32_t own_slot(const struct slub_heap *heap)
{
	return heap->process.owner % SHM_MAX_CLIENTS;
}

static uint32_t *own_entries(const struct slub_heap *heap)
{
	return heap->view.holds[own_slot(heap)].entries;
}

/* A hold must not wait for the daemon, so the client backs these pages itself. With madvise(), a
 * shortage is an error and not SIGBUS. A kernel without MADV_POPULATE_WRITE gives EINVAL. */
static NOINLINE int table_grow(struct slub_heap *heap, uint32_t levels)
{
	int saved = errno;
	bool backed = madvise(own_entries(heap), hold_entries(levels + 1) * sizeof(uint32_t),
			      MADV_POPULATE_WRITE) == 0 ||
		      errno == EINVAL;

	errno = saved;
	if (!backed)
		return error_note(-ENOMEM,
				  "no page is left for this process's table of holds: its memory "
				  "limit is reached, or the file system of --backing-dir is full");
	compare_swap(&heap_client(heap)->hold_levels, &levels, levels + 1);
	return 0;
}

#define error_table_full() \
	error_note(-ENOBUFS, "this process holds its limit of 16,384 objects; release some")

static int entry_claim(struct slub_heap *heap, uint64_t key, uint64_t **entry)
{
	uint32_t *entries = own_entries(heap);
	uint64_t hash = mix64(hold_index(key));

	for (uint32_t level = 0; level < SHM_HOLD_LEVELS; level++) {
		int error = unlikely(level == hold_levels(&heap->view, own_slot(heap)))
				    ? table_grow(heap, level)
				    : 0;

		if (error)
			return error;
		for (uint32_t at = hold_line(hash, level), end = at + SHM_HOLD_WAYS; at < end;
		     at++) {
			if (load_relaxed(&entries[at]) ||
			    !compare_swap(&entries[at], &(uint32_t){ 0 }, hold_index(key)))
				continue;
			*entry = &heap->process.holds[at];
			store_release(*entry, key + 1);
			return 0;
		}
	}
	return error_table_full();
}

static int entry_add(struct slub_heap *heap, uint64_t key, uint64_t **entry)
{
	uint32_t *reader = &heap_client(heap)->reader;
	uint32_t state = __atomic_add_fetch(reader, 1, __ATOMIC_SEQ_CST);

	if (unlikely(!(state & READER_LISTED)))
		reader_list(&heap->view, own_slot(heap));

	int error = (state & ~READER_LISTED) > SHM_MAX_HOLDS ? error_table_full()
							     : entry_claim(heap, key, entry);

	if (error)
		__atomic_sub_fetch(reader, 1, __ATOMIC_SEQ_CST);
	return error;
}

static uint64_t *entry_find(struct slub_heap *heap, uint64_t key)
{
	const uint32_t *entries = own_entries(heap);
	uint32_t levels = hold_count(&heap->view, own_slot(heap))
				  ? hold_levels(&heap->view, own_slot(heap))
				  : 0;
	uint64_t hash = mix64(hold_index(key));

	for (uint32_t level = 0; level < levels; level++)
		for (uint32_t at = hold_line(hash, level), end = at + SHM_HOLD_WAYS; at < end; at++)
			if (load_ordered(&entries[at]) == hold_index(key) &&
			    (load_ordered(&heap->process.holds[at]) & KEY_MASK) == key)
				return &heap->process.holds[at];
	return NULL;
}

int hold_table_add(struct slub_heap *heap, uint64_t key, uint64_t **entry)
{
	while ((*entry = entry_find(heap, key))) {
		uint64_t seen = load_relaxed(*entry);

		if (seen == (key | HOLD_COUNT_MASK))
			return error_note(
				-EOVERFLOW,
				"this process has its limit of 32,767 holds on that object");
		if ((seen & KEY_MASK) == key && compare_swap(*entry, &seen, seen + 1))
			return 0;
	}
	return entry_add(heap, key, entry);
}

/* Threads that add the same key at once may get an entry each, and later remove each other's. A
 * search can then miss the key, but only if a removal began during it, so it repeats in that case.
 */
uint64_t *hold_table_find(struct slub_heap *heap, uint64_t key)
{
	for (;;) {
		uint64_t removals = load_ordered(&heap->process.hold_removals);
		uint64_t *entry = entry_find(heap, key);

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
		if (seen == key + 1) {
			/* The subtraction orders this store before the caller's search. */
			store_release(&own_entries(heap)[entry - heap->process.holds], 0);
			__atomic_sub_fetch(&heap_client(heap)->reader, 1, __ATOMIC_SEQ_CST);
		}
		return true;
	}
	return false;
}
