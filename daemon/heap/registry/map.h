/* The daemon's part in maps. A map has a slot, a record and pages as a channel has (channel.h), and
 * map/map.h has the protocol. Only the event loop calls these, since they read entries, and no slab
 * is retired meanwhile. */
#pragma once

#include "daemon/heap/store/ledger.h"
#include "map/map.h"

struct registry;

struct served_map {
	struct map table;
	const struct registry *registry;
};

struct served_map map_serve(const struct registry *registry, uint32_t index,
			    const struct ledger_channel *record);

/* Finishes the change that is under way in each map that a dead client had open. */
void maps_finish(const struct registry *registry, uint32_t slot);

/* Removes the entries of a destroyed map from node `*next` on, until `deadline`. Returns whether it
 * has come to the end. */
bool map_discard(const struct map *map, uint32_t *next, int64_t deadline);

/* Removes expired entries until `deadline`, and returns whether none is left. */
bool maps_expire(struct registry *registry, int64_t deadline);

/* How far the check of one map has come. It starts as zeros. */
struct map_check {
	uint32_t holder;
	uint32_t bucket;
	uint64_t ticket; /* of the intent when it began */
	uint64_t entries;
	uint64_t bytes;
};

/* Returns 0 for a sound map, -EUCLEAN for a damaged one, or -EAGAIN at `deadline`. */
int map_check_some(const struct served_map *served, struct map_check *check, int64_t deadline);

/* Returns whether the map that a MAP word names exists, destroyed or not. Any thread may call this.
 */
static inline bool ledger_has_map(const struct ledger *ledger, uint64_t word)
{
	uint32_t index = word_id(word) % SHM_MAX_CHANNELS;
	const struct ledger_channel *record = ledger_at(ledger, LEDGER_CHANNELS, index);

	return ledger_is_used(ledger, LEDGER_CHANNELS, index) && load_relaxed(&record->is_map) &&
	       map_holder(index, load_relaxed(&record->serial)) == word_holder(word);
}
