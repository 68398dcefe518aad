#include "shm/hold.h"

#define READERS_VERSION_ONE (UINT64_C(1) << 32)

enum {
	/* A walk leaves this many idle readers listed, so that one that holds and releases in turn
	 * is not evicted each time. */
	IDLE_READERS = 8,
};

bool hold_exists(const struct shm_holds *table, uint32_t levels, uint32_t index)
{
	uint64_t hash = mix64(index);

	for (uint32_t level = 0; level < levels; level++) {
		const uint32_t *line = &table->entries[hold_line(hash, level)];

#pragma GCC unroll 16
		for (uint32_t way = 0; way < SHM_HOLD_WAYS; way++)
			if (load_ordered(&line[way]) == index)
				return true;
	}
	return false;
}

void reader_list(const struct shm_view *view, uint32_t slot)
{
	uint64_t *readers = &view->header->readers[slot / 32];
	uint64_t seen = load_ordered(readers);

	while (!compare_swap(readers, &seen, (seen | bit64(slot % 32)) + READERS_VERSION_ONE))
		;
	fetch_or(&view->clients[slot].reader, READER_LISTED);
}

void reader_evict(const struct shm_view *view, uint32_t slot)
{
	uint64_t *readers = &view->header->readers[slot / 32];
	uint64_t seen = load_ordered(readers);
	uint32_t reader = READER_LISTED;

	if (compare_swap(&view->clients[slot].reader, &reader, 0) || !reader)
		compare_swap(readers, &seen, seen & ~bit64(slot % 32));
}

bool reader_next(const struct shm_view *view, struct reader_walk *walk)
{
	uint32_t end = load_ordered(&view->limits->clients);

	for (uint32_t slot = walk->next; slot < end;) {
		uint32_t bits =
			(uint32_t)load_ordered(&view->header->readers[slot / 32]) >> slot % 32;

		slot = bits ? slot + lowest_bit(bits) : (slot | 31) + 1;
		if (!bits || slot >= end)
			continue;
		if (hold_count(view, slot)) {
			walk->slot = slot;
			walk->next = slot + 1;
			return true;
		}
		if (++walk->idle > IDLE_READERS)
			reader_evict(view, slot);
		slot++;
	}
	return false;
}
