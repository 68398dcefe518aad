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
 * Crash:     The sweep empties a dead client's table, then searches for each LENT 0 word. A death
 *            can leave n too high, but never too low. The sweep resets such a count in four steps:
 *            1. It sets UNCONFIRMED in the word. Any change of n clears that flag.
 *            2. It checks that no table has the index, which rules out a sender in mid-call.
 *            3. It clears the flag of each word that a ring names.
 *            4. It makes each word that still has the flag LENT 0.
 *
 * An entry is index:32 | tag:17 | count:15, or 0 when unused, and never moves. Each page of a table
 * is divided into sets, and the index selects one. An entry lies in that set of any page in use,
 * unless it has spilled into another set for lack of room. */
#pragma once

#include "shm/view.h"

enum {
	HOLD_COUNT_MASK = (1 << 15) - 1,
	HOLD_SHARE = 1 << 15,
	HOLD_GENERATION_SHIFT = 16,
};

/* A key is an entry without its count. Its tag has part of the generation, to catch wrong refs. */
static inline uint64_t hold_key(uint64_t ref)
{
	return (uint64_t)ref_index(ref) << 32 | (uint32_t)(ref >> 32) << HOLD_GENERATION_SHIFT;
}

static inline uint64_t share_key(uint32_t index)
{
	return (uint64_t)index << 32 | HOLD_SHARE;
}

static inline uint32_t hold_index(uint64_t key)
{
	return (uint32_t)(key >> 32);
}

/* The part of a table in which a word's entries can be. */
struct hold_search {
	struct shm_holds *table;
	uint32_t pages;
	uint32_t first_set;
	uint32_t end_set;
};

static inline uint32_t hold_set(uint32_t index)
{
	return index * UINT32_C(0x9e3779b1) / (UINT32_MAX / SHM_HOLD_SETS + 1);
}

static inline struct hold_search hold_search(const struct shm_view *view, uint32_t slot,
					     uint32_t index)
{
	const struct shm_client *client = &view->clients[slot];
	uint32_t pages = load_ordered(&client->hold_pages);
	bool spilled = load_ordered(&client->holds_spilled);

	return (struct hold_search){ &view->holds[slot], MIN(pages, SHM_HOLD_PAGES),
				     spilled ? 0 : hold_set(index),
				     spilled ? SHM_HOLD_SETS : hold_set(index) + 1 };
}

/* Returns the first entry whose bits under `mask` are `wanted`, or NULL. */
static inline uint64_t *hold_find(struct hold_search search, uint64_t mask, uint64_t wanted)
{
	for (uint32_t page = 0; page < search.pages; page++) {
		uint64_t *entry = search.table->entries[page][search.first_set];
		size_t count = (size_t)(search.end_set - search.first_set) * SHM_HOLD_WAYS;

		for (; count; count--, entry++)
			if ((load_ordered(entry) & mask) == wanted)
				return entry;
	}
	return NULL;
}

static inline bool hold_exists(struct hold_search search, uint32_t index)
{
	return hold_find(search, ~(uint64_t)UINT32_MAX, (uint64_t)index << 32);
}

/* Returns the first slot from `slot` on whose client has a table, or SHM_MAX_CLIENTS. */
static inline uint32_t reader_next(const struct shm_view *view, uint32_t slot)
{
	for (uint32_t end = load_ordered(&view->limits->clients); slot < end;
	     slot = (slot | 63) + 1) {
		uint64_t bits = load_ordered(&view->header->readers[slot / 64]) >> slot % 64;

		if (bits)
			return slot + lowest_bit(bits) < end ? slot + lowest_bit(bits)
							     : SHM_MAX_CLIENTS;
	}
	return SHM_MAX_CLIENTS;
}
