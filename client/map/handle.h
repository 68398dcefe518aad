/* The handle of a map, and the search for a key. map/map.h has the protocol. */
#pragma once

#include "client/alloc/alloc.h"
#include "client/channel/channel.h"
#include "map/map.h"

struct slub_map {
	/* A map has a slot among the channels, which this pins. Its ring is unused. */
	struct slub_channel slot;
	struct map table;
	uint64_t seed;
	uint64_t max_bytes; /* UINT64_MAX for no limit */
	bool evicts;
};

/* An object of the map that this thread holds. */
struct map_hold {
	uint64_t ref;
	const void *address;
};

struct map_search {
	const void *key;
	uint16_t key_length;
	uint16_t tag;
	uint32_t bucket;
	/* These are the results. */
	uint64_t first; /* the bucket's link when the search began */
	uint32_t node;	/* 0 if the key is absent */
	struct map_hold entry;
};

extern const struct map_access map_client_access;

#define error_no_map() error_note(-EINVAL, "the map's handle is NULL")

/* Begins a call on a key: checks the arguments, gets an identity if need be, and hashes the key. */
int map_enter(struct slub_map *map, const void *key, size_t key_length, struct map_search *search);

/* Finds the key's entry and holds it, or returns -ENOENT. The entry had not expired. */
int map_find(struct slub_map *map, struct map_search *search);

/* Records the cause of an error that the table gave, and returns it. */
int map_refuse(const struct slub_map *map, int error);

static inline void map_unhold(const struct slub_map *map, const struct map_hold *hold)
{
	hold_drop(map->slot.heap, hold_key(hold->ref), NULL);
}

/* Tells eviction that the node is in use. Most are marked already, and their line stays shared. */
static inline void map_mark(const struct slub_map *map, uint32_t node)
{
	if (map->evicts && !load_relaxed(&map->table.marks[node]))
		store_relaxed(&map->table.marks[node], 1);
}

/* Returns where a copied value starts in its entry. */
static inline size_t map_value_offset(size_t key_length)
{
	return round_up(sizeof(struct map_entry) + key_length, MAP_VALUE_ALIGN);
}
