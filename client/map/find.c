/* Finds and holds a map's entries, by key or in turn. */
#include "client/map/handle.h"

#include <string.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

static const struct slub_map *map_of(const struct map *table)
{
	return CONTAINER_OF(table, struct slub_map, table);
}

NOINLINE int map_refuse(const struct slub_map *map, int error)
{
	if (!channel_exists(&map->slot))
		return load_relaxed(&map->slot.heap->is_lost)
			       ? error_note(-ENOTRECOVERABLE,
					    "slubd now serves another heap, so no new process can "
					    "reach this map; connect anew")
			       : error_note(-EPIPE, "the map has been destroyed");
	if (error == -ENOENT)
		return error_note(error, "the map has no such key");
	if (error == -EUCLEAN)
		return error_note(error, "a stray write has damaged the map; destroy it, and "
					 "create it anew");
	return error;
}

/* Returns -ESTALE if the map no longer has the object. */
ALWAYS_INLINE int object_hold(const struct slub_map *map, uint64_t ref, struct map_hold *hold)
{
	struct slub_heap *heap = map->slot.heap;
	uint64_t *place;

	if (unlikely(!map_word(&map->table, ref)))
		return -ESTALE;

	/* The address is right if the word stays, and its cache misses can overlap with the hold.
	 */
	char *address = heap->view.base + view_offset_of(&heap->view, ref_index(ref));

	__builtin_prefetch(address);
	__builtin_prefetch(address + SHM_LINE_SIZE);

	int error = hold_table_add(heap, hold_key(ref), &place);

	if (unlikely(error))
		return error;
	if (unlikely(!map_word(&map->table, ref))) {
		hold_drop(heap, hold_key(ref), place);
		return -ESTALE;
	}
	*hold = (struct map_hold){ ref, checker_admit(heap, address) };
	return 0;
}

static int access_read(const struct map *table, uint64_t ref, struct map_entry *copy)
{
	struct map_hold hold;
	int error = object_hold(map_of(table), ref, &hold);

	if (error)
		return error;
	*copy = *(const struct map_entry *)hold.address;
	map_unhold(map_of(table), &hold);
	return 0;
}

static void access_adopted(const struct map *table, uint32_t index, uint64_t word)
{
	quota_pass(map_of(table)->slot.heap, index, word, table->holder);
}

static void access_drop(const struct map *table, uint32_t index, uint64_t word)
{
	object_free_shared(map_of(table)->slot.heap,
			   &(struct shm_object){ view_offset_of(table->view, index), word, index });
}

const struct map_access map_client_access = { access_read, access_adopted, access_drop };

/* A node in use whose ref is vacant or stale is being changed. This finishes the change and returns
 * -EAGAIN. If the ref is still the same then, the table is damaged. */
static NOINLINE int node_help(const struct slub_map *map, uint32_t node, uint64_t ref)
{
	int error = map_finish(&map->table, &(struct map_pair){ 0 });

	return error ?: load_ordered(&map->table.nodes[node].ref) == ref ? -EUCLEAN : -EAGAIN;
}

static NOINLINE int node_expire(const struct slub_map *map, uint32_t node,
				const struct map_hold *hold)
{
	struct map_entry entry = *(const struct map_entry *)hold->address;

	map_unhold(map, hold);
	return map_remove_expired(&map->table, node, hold->ref, &entry) ?: -EAGAIN;
}

/* Holds the node's entry. Returns -EAGAIN if the node has changed, or does so by its expiry. */
ALWAYS_INLINE int node_hold(const struct slub_map *map, uint32_t node, uint64_t ref,
			    struct map_hold *hold)
{
	int error = object_hold(map, ref, hold);

	if (unlikely(error))
		return error == -ESTALE ? node_help(map, node, ref) : error;

	const struct map_entry *entry = hold->address;

	return entry->expires && entry->expires <= map_clock() ? node_expire(map, node, hold) : 0;
}

ALWAYS_INLINE int chain_search(const struct slub_map *map, struct map_search *search)
{
	const struct map *table = &map->table;
	const uint64_t *link = &table->buckets[search->bucket];
	uint64_t seen = search->first = load_ordered(link);

	for (uint32_t steps = 0; (search->node = map_number(seen)); steps++) {
		if (unlikely(search->node > table->capacity || steps == MAP_LONGEST_CHAIN))
			return -EUCLEAN;

		const struct map_node *node = &table->nodes[search->node];
		uint64_t next = load_ordered(&node->link);
		uint64_t ref = load_ordered(&node->ref);

		if (unlikely(load_ordered(link) != seen))
			return -EAGAIN;
		if (link_tag(next) == search->tag) {
			int error = node_hold(map, search->node, ref, &search->entry);

			if (unlikely(error))
				return error;

			const struct map_entry *entry = search->entry.address;

			if (likely(entry->key_length == search->key_length &&
				   memcmp(entry + 1, search->key, search->key_length) == 0))
				return 0;
			map_unhold(map, &search->entry);
		}
		link = &node->link;
		seen = next;
	}
	return -ENOENT;
}

/* The daemon empties a destroyed map, so map_refuse() must follow even -ENOENT. */
int map_find(struct slub_map *map, struct map_search *search)
{
	int error;

	do
		error = likely(channel_exists(&map->slot)) ? chain_search(map, search) : -EPIPE;
	while (unlikely(error == -EAGAIN));
	return error == -ENOENT && !channel_exists(&map->slot) ? -EPIPE : error;
}

int map_enter(struct slub_map *map, const void *key, size_t key_length, struct map_search *search)
{
	if (unlikely(!map))
		return error_no_map();
	if (unlikely(!key_length || key_length > SHM_MAX_KEY_LENGTH))
		return error_note(-EINVAL, "a key has 1 to 1,024 bytes");
	if (unlikely(!key))
		return error_note(-EINVAL, "the key is NULL");

	uint64_t hash = XXH3_64bits_withSeed(key, key_length, map->seed);

	search->key = key;
	search->key_length = (uint16_t)key_length;
	search->tag = (uint16_t)((uint32_t)hash % MAP_TAGS ?: 1);
	search->bucket = (uint32_t)((hash >> 32) * map->table.capacity >> 32);
	return identity_ensure(map->slot.heap, 0);
}

/* Describes a held entry to the caller, and holds its value too. A failure ends the hold. */
ALWAYS_INLINE int entry_open(const struct slub_map *map, uint32_t node, const struct map_hold *hold,
			     struct slub_entry *opened)
{
	const struct map_entry *entry = hold->address;
	struct map_hold value = { 0, (const char *)entry + map_value_offset(entry->key_length) };
	int error = entry->object ? object_hold(map, entry->object, &value) : 0;

	if (unlikely(error)) {
		map_unhold(map, hold);
		return error == -ESTALE ? node_help(map, node, hold->ref) : error;
	}
	*opened = (struct slub_entry){ .key = entry + 1,
				       .value = value.address,
				       .key_length = entry->key_length,
				       .length = entry->length,
				       .version = entry->version,
				       .opaque = { hold->ref, value.ref } };
	return 0;
}

#define error_no_entry() error_note(-EINVAL, "the pointer to the entry is NULL")

int slub_map_get(slub_map *map, const void *key, size_t key_length, struct slub_entry *entry)
{
	struct map_search search;
	int error = likely(entry) ? map_enter(map, key, key_length, &search) : error_no_entry();

	if (unlikely(error))
		return error;
	do
		error = map_find(map, &search)
				?: entry_open(map, search.node, &search.entry, entry);
	while (unlikely(error == -EAGAIN));

	struct map_stripe *stripe =
		&map->table.header->stripes[heap_cpu(map->slot.heap) % MAP_STRIPES];

	if (likely(!error || error == -ENOENT))
		__atomic_add_fetch(error ? &stripe->misses : &stripe->hits, 1, __ATOMIC_RELAXED);
	if (error)
		return map_refuse(map, error);
	map_mark(map, search.node);
	return 0;
}

int slub_map_release(slub_map *map, struct slub_entry *entry)
{
	if (unlikely(!map || !entry))
		return map ? error_no_entry() : error_no_map();

	struct slub_heap *heap = map->slot.heap;

	if (unlikely(!ref_index(entry->opaque[0]) || !identity_may_hold(heap) ||
		     !hold_drop(heap, hold_key(entry->opaque[0]), NULL)))
		return error_note(-EINVAL, "this process does not hold that entry");
	if (ref_index(entry->opaque[1]))
		hold_drop(heap, hold_key(entry->opaque[1]), NULL);
	entry->opaque[0] = entry->opaque[1] = 0;
	return 0;
}

/* Returns -ENOENT if the node is vacant. */
static int node_open(const struct slub_map *map, uint32_t node, struct slub_entry *entry)
{
	struct map_hold hold;
	int error;

	do {
		uint64_t ref = load_ordered(&map->table.nodes[node].ref);

		if (!ref_index(ref))
			return -ENOENT;
		error = node_hold(map, node, ref, &hold) ?: entry_open(map, node, &hold, entry);
	} while (error == -EAGAIN);
	return error;
}

/* The cursor has the last node that was visited. */
int slub_map_next(slub_map *map, uint64_t cursor[2], struct slub_entry *entry)
{
	if (!map || !entry)
		return map ? error_no_entry() : error_no_map();
	if (!cursor)
		return error_note(-EINVAL, "the cursor is NULL");

	int error = identity_ensure(map->slot.heap, 0);

	if (error)
		return error;
	/* A get may already miss a key whose removal is under way, so this must miss it too. */
	error = channel_exists(&map->slot)
			? cursor[0] ? 0 : map_finish(&map->table, &(struct map_pair){ 0 })
			: -EPIPE;
	while (!error && cursor[0] < map_used(&map->table)) {
		error = node_open(map, (uint32_t)cursor[0] + 1, entry);
		if (error && error != -ENOENT)
			break;
		cursor[0]++;
		if (!error)
			return 0;
		error = 0;
	}
	if (error || !channel_exists(&map->slot))
		return map_refuse(map, error);
	return error_note(-ENOENT, "the map has no more entries");
}

int slub_map_count(slub_map *map)
{
	if (!map)
		return error_no_map();

	int error = identity_ensure(map->slot.heap, 0);

	if (error)
		return error;
	do
		error = channel_exists(&map->slot) ? map_expire(&map->table) : -EPIPE;
	while (error > 0 || error == -EAGAIN);
	/* A get may already see a change that is under way, so this must count it too. */
	error = error ?: map_finish(&map->table, &(struct map_pair){ 0 });

	uint32_t count = map_number(load_ordered(&map->table.header->totals.ticket));

	return error || !channel_exists(&map->slot) ? map_refuse(map, error) : (int)count;
}
