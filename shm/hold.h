/* Holds. A reader is a client that keeps objects from reuse without owning them, by listing them in
 * its table of holds. An entry for a broadcast object is called a share.
 *
 * Theory: holds are hazard pointers. An object that is freed while it may be held becomes LENT 0.
 * Invariant: A word leaves LENT 0 only by a CAS from a value that was read before a search of all
 *            live tables failed to find its index. Each change to LENT 0 raises the generation.
 * Holding:   The reader adds an entry. It then checks that the ref is good and that the word has
 *            HELD, and sets that flag by CAS if not.
 * Freeing:   HELD stays with the object, and turns its free into a CAS to LENT 0. Whoever makes
 *            that CAS, or removes an entry, then searches the tables, and frees the object if no
 *            reader has it. A QUARANTINED word is not freed after that search, but loses HELD.
 * Broadcast: The sender adds a share and makes the word LENT 0. For each channel it adds 1 to the n
 *            of LENT n, then queues the ref. A receiver adds a share, checks the generation, wins
 *            the message by moving the ring's head, and only then subtracts 1.
 * Order:     Every access to a table, and to the word after one, is sequentially consistent. So
 *            when a hold races with a free, or two releases race, at least one sees the other.
 * Crash:     A dead client's reclaim empties its table, then searches for each object that the
 *            table or the client's notes named (footprint.h). A death can leave n too high, but
 *            never too low. The audit resets such a count in four steps:
 *            1. It sets UNCONFIRMED in the word. Any change of n clears that flag.
 *            2. It checks that no table has the index, which rules out a sender in mid-call.
 *            3. It clears the flag of each word that a ring names.
 *            4. It makes each word that still has the flag LENT 0.
 *
 * Tables:    An entry is a word's index, or 0, and never moves. A table has up to SHM_HOLD_LEVELS
 *            levels, which double in size. An index selects one cache line in each, so a search
 *            reads at most that many lines. A table is never more than half full, which makes it
 *            all but impossible that every line of an index is.
 * Readers:   A search visits only the clients whose bit is set in the header's `readers`. A client
 *            counts an entry in its record before it adds it, and sets its bit unless the record
 *            says LISTED. Anyone may evict a client that has no entry: it reads the bit's word,
 *            clears LISTED by a CAS that sees a count of 0, and clears the bit by a CAS. Setting a
 *            bit raises a version in that word, so a late eviction fails. */
#pragma once

#include "shm/view.h"
#include "shm/word.h"

#define READER_LISTED (UINT32_C(1) << 31)
#define READERS_VERSION_ONE (UINT64_C(1) << 32)

enum {
	HOLD_PAGE_ENTRIES = SHM_PAGE_SIZE / sizeof(uint32_t),
	/* A walk leaves this many idle readers listed, so that one that holds and releases in turn
	 * is not evicted each time. */
	IDLE_READERS = 8,
};

/* Returns how many entries the first `levels` levels have. The first two have a page each. */
static inline uint32_t hold_entries(uint32_t levels)
{
	return levels ? (uint32_t)HOLD_PAGE_ENTRIES << (levels - 1) : 0;
}

static_assert(HOLD_PAGE_ENTRIES << (SHM_HOLD_LEVELS - 1) == SHM_HOLD_ENTRIES,
	      "the levels fill a table");

/* Returns the first of the SHM_HOLD_WAYS entries that `hash`, the mix64() of an index, selects in a
 * level. Each level uses other bits of the hash. */
static inline uint32_t hold_line(uint64_t hash, uint32_t level)
{
	uint32_t first = hold_entries(level);

	return first + ((uint32_t)(hash >> 10 * level) * SHM_HOLD_WAYS &
			(hold_entries(level + 1) - first - 1));
}

static inline uint32_t hold_levels(const struct shm_view *view, uint32_t slot)
{
	uint32_t levels = load_ordered(&view->clients[slot].hold_levels);

	return MIN(levels, SHM_HOLD_LEVELS);
}

/* Returns the number of entries in a client's table, or more while it changes. */
static inline uint32_t hold_count(const struct shm_view *view, uint32_t slot)
{
	return load_ordered(&view->clients[slot].reader) & ~READER_LISTED;
}

static inline bool hold_exists(const struct shm_holds *table, uint32_t levels, uint32_t index)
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

/* Sets a client's bit, and then LISTED. */
static inline void reader_list(const struct shm_view *view, uint32_t slot)
{
	uint64_t *readers = &view->header->readers[slot / 32];
	uint64_t seen = load_ordered(readers);

	while (!compare_swap(readers, &seen, (seen | bit64(slot % 32)) + READERS_VERSION_ONE))
		;
	fetch_or(&view->clients[slot].reader, READER_LISTED);
}

/* Clears a client's bit, unless it has an entry. */
static inline void reader_evict(const struct shm_view *view, uint32_t slot)
{
	uint64_t *readers = &view->header->readers[slot / 32];
	uint64_t seen = load_ordered(readers);
	uint32_t reader = READER_LISTED;

	if (compare_swap(&view->clients[slot].reader, &reader, 0) || !reader)
		compare_swap(readers, &seen, seen & ~bit64(slot % 32));
}

/* A walk over the clients that hold something. It starts as zeros. */
struct reader_walk {
	uint32_t slot;
	uint32_t next;
	uint32_t idle; /* the listed clients that it has passed because they hold nothing */
};

/* Stores the next reader in `walk->slot`, or returns false. */
static inline bool reader_next(const struct shm_view *view, struct reader_walk *walk)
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
