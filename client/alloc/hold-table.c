/* This process's table of holds (shm/hold.h). No call takes a lock, and only one that finds the
 * table full makes a system call.
 *
 * Each shared entry has a private half, with the hold's key and how often it is held. A thread
 * claims the shared entry before it sets the private half, and clears them in the other order. So a
 * thread that finds a key knows that searches will find its index.
 *
 * During a fork, the shared half of an entry must outlast the private one (fork.c). The removal is
 * then deferred: the private half has the fork's number, and no index. */
#include "client/alloc/alloc.h"

#define KEY_MASK (~(uint64_t)HOLD_COUNT_MASK)

#define error_table_full() \
	error_note(-ENOBUFS, "this process holds its limit of 16,384 objects; release some")

static int entry_claim(struct slub_heap *heap, uint64_t key, uint64_t **entry)
{
	uint32_t *entries = holds_shared(heap);
	uint64_t hash = mix64(hold_index(key));

	for (uint32_t level = 0; level < SHM_HOLD_LEVELS; level++) {
		int error = unlikely(level == hold_levels(&heap->view, heap_slot(heap)))
				    ? holds_grow(heap, level)
				    : 0;

		if (error)
			return error;
		for (uint32_t at = hold_line(hash, level), end = at + SHM_HOLD_WAYS; at < end;
		     at++) {
			if (load_relaxed(&entries[at]) ||
			    !compare_swap(&entries[at], &(uint32_t){ 0 }, hold_index(key)))
				continue;
			*entry = &heap->holds[at];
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
		reader_list(&heap->view, heap_slot(heap));

	int error = (state & ~READER_LISTED) > SHM_MAX_HOLDS ? error_table_full()
							     : entry_claim(heap, key, entry);

	if (error)
		__atomic_sub_fetch(reader, 1, __ATOMIC_SEQ_CST);
	return error;
}

static uint64_t *entry_find(struct slub_heap *heap, uint64_t key)
{
	const uint32_t *entries = holds_shared(heap);
	uint32_t levels = hold_count(&heap->view, heap_slot(heap))
				  ? hold_levels(&heap->view, heap_slot(heap))
				  : 0;
	uint64_t hash = mix64(hold_index(key));

	for (uint32_t level = 0; level < levels; level++)
		for (uint32_t at = hold_line(hash, level), end = at + SHM_HOLD_WAYS; at < end; at++)
			if (load_ordered(&entries[at]) == hold_index(key) &&
			    (load_ordered(&heap->holds[at]) & KEY_MASK) == key)
				return &heap->holds[at];
	return NULL;
}

static bool deferred_replace(struct slub_heap *heap, uint64_t *entry, uint64_t number,
			     uint64_t next)
{
	if (!compare_swap(entry, &number, next))
		return false;
	__atomic_sub_fetch(&heap->process.deferred_holds, 1, __ATOMIC_SEQ_CST);
	return true;
}

/* Takes over a deferred entry of the same object, so that holding it again and again needs one. */
static uint64_t *deferred_revive(struct slub_heap *heap, uint64_t key)
{
	uint32_t number = load_ordered(&heap->process.forks);
	uint64_t hash = mix64(hold_index(key));

	for (uint32_t level = 0; number % 2 && level < hold_levels(&heap->view, heap_slot(heap));
	     level++)
		for (uint32_t at = hold_line(hash, level), end = at + SHM_HOLD_WAYS; at < end; at++)
			if (load_ordered(&heap->holds[at]) == number &&
			    load_ordered(&holds_shared(heap)[at]) == hold_index(key) &&
			    deferred_replace(heap, &heap->holds[at], number, key + 1))
				return &heap->holds[at];
	return NULL;
}

/* If deferred entries fill the table, this waits for the fork to end. */
static NOINLINE int entry_add_beside_fork(struct slub_heap *heap, uint64_t key, uint64_t **entry)
{
	struct timeout timeout = timeout_for_child(heap);

	for (;;) {
		bool is_crowded = load_ordered(&heap->process.deferred_holds);
		int error = (*entry = deferred_revive(heap, key)) ? 0 : entry_add(heap, key, entry);

		if (error != -ENOBUFS || !is_crowded ||
		    timeout_sleep(&timeout, &(uint32_t){ 0 }, 0, MILLISECOND))
			return error;
	}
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
	if (unlikely(load_relaxed(&heap->process.deferred_holds)))
		return entry_add_beside_fork(heap, key, entry);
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

/* Returns whether another thread will finish the removal. */
static bool removal_defer(struct slub_heap *heap, uint64_t *entry)
{
	uint64_t number = load_ordered(&heap->process.forks);

	if (likely(number % 2 == 0))
		return false;
	__atomic_add_fetch(&heap->process.deferred_holds, 1, __ATOMIC_SEQ_CST);
	store_ordered(entry, number);
	return load_ordered(&heap->process.forks) == number ||
	       !deferred_replace(heap, entry, number, 0);
}

uint64_t hold_table_resume(struct slub_heap *heap, uint64_t *entry)
{
	uint64_t seen = load_ordered(entry);

	if (!seen || hold_index(seen))
		return 0;

	/* No search asks for this key. */
	uint64_t key = (uint64_t)load_ordered(&holds_shared(heap)[entry - heap->holds]) << 32 |
		       (uint32_t)KEY_MASK;

	return deferred_replace(heap, entry, seen, key + 1) ? key : 0;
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
		if (seen == key + 1 && !removal_defer(heap, entry)) {
			/* The subtraction orders this store before the caller's search. */
			store_release(&holds_shared(heap)[entry - heap->holds], 0);
			__atomic_sub_fetch(&heap_client(heap)->reader, 1, __ATOMIC_SEQ_CST);
		}
		return true;
	}
	return false;
}
