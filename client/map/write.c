/* Sets, puts and deletes a map's keys. */
#include "client/map/handle.h"

#include <string.h>

struct write {
	struct slub_map *map;
	struct slub_write how;
	struct map_search search;
	struct map_entry *entry;
	uint64_t ref;		 /* of the entry */
	struct shm_object value; /* if one is handed over: with the word that the caller left it */
};

#define error_too_large() \
	error_note(-ENOSPC, "the entry alone takes more than the map's limit of bytes")
#define error_other_version() \
	error_note(-ESTALE, "the key does not have that version; get it again")

/* Copies the header of the key's entry. Without one, the header is all zeros. */
static int key_look_up(struct slub_map *map, struct map_search *search, struct map_entry *entry)
{
	int error = map_find(map, search);

	*entry = error ? (struct map_entry){ 0 } : *(const struct map_entry *)search->entry.address;
	if (!error)
		map_unhold(map, &search->entry);
	return error;
}

/* Returns -EAGAIN if there may be room now. */
static int room_make(const struct write *write, struct map_pair intent, bool lacks_nodes)
{
	const struct slub_map *map = write->map;
	int error = map_expire(&map->table);

	if (error || !map_is_current(&map->table, intent))
		return error < 0 ? error : -EAGAIN;
	if (!map->evicts)
		return error_note(
			-ENOSPC, lacks_nodes
					 ? "the map is full; delete a key, or create it with a "
					   "larger capacity or SLUB_EVICT"
					 : "the map would exceed its limit of bytes; delete a key, "
					   "or create it with a larger limit or SLUB_EVICT");
	error = map_evict(&map->table, write->search.node);
	if (error == -ENOENT)
		return map_is_current(&map->table, intent) ? -EUCLEAN : -EAGAIN;
	return error ?: -EAGAIN;
}

/* Nobody may take the value by its ref once the change is committed, so it becomes private just
 * before. It keeps its generation, so that the ref is good again if the commit fails. */
static int write_commit(struct write *write, struct map_change *change, uint32_t node)
{
	struct slub_heap *heap = write->map->slot.heap;
	struct shm_object *value = &write->value;
	uint64_t *word = &heap->view.words[value->index];
	bool is_offered = word_kind(value->word) == HOLDER_OFFERED;

	while (is_offered &&
	       !compare_swap(word, &value->word, word_pass(value->word, heap->process.holder)))
		if (!ref_same_generation(change->new.object, value->word) ||
		    word_holder(value->word) != holder_make(HOLDER_OFFERED, heap->process.holder))
			return error_lost_object();

	int error = map_commit(&write->map->table, change, node, write->ref);

	if (error && is_offered)
		store_release(word, value->word);
	return error;
}

/* The search precedes the reading of the intent, so that few changes fall between that and the
 * commit. What the search found is then checked by one load. */
static int write_try(struct write *write)
{
	struct slub_map *map = write->map;
	const struct map *table = &map->table;
	struct map_search *search = &write->search;
	struct map_change change = { .new = *write->entry };
	int error = key_look_up(map, search, &change.old);

	if (error && error != -ENOENT)
		return error;
	if (write->how.if_absent && search->node)
		return error_note(-EEXIST, "the map has that key already");
	if (write->how.if_version && write->how.if_version != change.old.version)
		return error_other_version();
	error = map_finish(table, &change.intent);
	if (error)
		return error;
	if (search->node ? load_ordered(&table->nodes[search->node].ref) != search->entry.ref
			 : load_ordered(&table->buckets[search->bucket]) != search->first)
		return -EAGAIN;

	struct map_pair totals = map_pair_read(&table->header->totals);
	bool lacks_nodes = !search->node && map_number(totals.ticket) >= table->capacity;
	uint32_t node = search->node ?: map_number(load_ordered(&table->header->free));

	if (lacks_nodes || totals.value - change.old.bytes + change.new.bytes > map->max_bytes)
		return room_make(write, change.intent, lacks_nodes);
	if (!node || node > table->capacity)
		return map_is_current(table, change.intent) ? -EUCLEAN : -EAGAIN;
	change.old_ref = load_ordered(&table->nodes[node].ref);
	error = write_commit(write, &change, node);
	if (!error && search->node)
		map_mark(map, node);
	else if (!error && map->evicts)
		store_relaxed(&table->marks[node], 0);
	return error;
}

static int64_t expiry_after(uint64_t ttl_ms)
{
	int64_t now = ttl_ms ? map_clock() : 0;

	return ttl_ms && ttl_ms < (uint64_t)((INT64_MAX - now) / MILLISECOND)
		       ? now + (int64_t)ttl_ms * MILLISECOND
		       : 0;
}

/* Allocates the entry, with room for `copied` bytes of value, and fills in its header and key. */
static int entry_make(struct write *write, size_t copied)
{
	struct slub_map *map = write->map;
	struct slub_heap *heap = map->slot.heap;
	const struct map_search *search = &write->search;
	size_t offset = map_value_offset(search->key_length);
	struct shm_object object = { 0 };

	if (!channel_exists(&map->slot))
		return map_refuse(map, -EPIPE);
	if (copied > map->max_bytes)
		return error_too_large();
	write->entry = slub_alloc(heap, copied > SIZE_MAX - offset ? SIZE_MAX : offset + copied, 0);
	if (!write->entry)
		return -errno;
	object_locate(heap, write->entry, &object);
	checker_note_offer(heap, &object);
	write->ref = ref_make(object.index, word_load_generation(&heap->view.words[object.index]));
	*write->entry = (struct map_entry){ .length = copied,
					    .bytes = view_extent_of(&heap->view, object.index).size,
					    .bucket = search->bucket,
					    .tag = search->tag,
					    .key_length = search->key_length };
	memcpy(write->entry + 1, search->key, search->key_length);
	return 0;
}

/* Gives the entry to the map, or frees it. */
static int write_run(struct write *write, struct slub_write *how)
{
	struct slub_map *map = write->map;
	uint64_t version = __atomic_add_fetch(&map->table.header->versions, 1, __ATOMIC_RELAXED);
	int error = write->entry->bytes > map->max_bytes ? error_too_large() : -EAGAIN;

	if (how)
		write->how = *how;
	write->entry->version = version;
	write->entry->expires = expiry_after(write->how.ttl_ms);
	while (error == -EAGAIN)
		error = write_try(write);
	if (error) {
		slub_free(map->slot.heap, write->entry);
		return map_refuse(map, error);
	}
	if (how)
		how->version = version;
	return 0;
}

int slub_map_set(slub_map *map, const void *key, size_t key_length, const void *bytes,
		 size_t length, struct slub_write *how)
{
	struct write write = { .map = map };
	int error = length && !bytes ? error_note(-EINVAL, "the value is NULL")
				     : map_enter(map, key, key_length, &write.search);

	error = error ?: entry_make(&write, length);
	if (error)
		return error;
	if (length)
		memcpy((char *)write.entry + map_value_offset(key_length), bytes, length);
	return write_run(&write, how);
}

static int value_check(const struct slub_heap *heap, const struct shm_object *value, size_t length)
{
	if (word_kind(value->word) == HOLDER_HEAP)
		return error_note(-EPERM, "the object is persistent; take it by its ref first");
	if (!word_is_for(value->word, heap->process.holder))
		return object_refuse_word(value->word);
	if (length > object_usable_size(heap, value))
		return error_note(-EINVAL, "the length is more than the object's size");
	return 0;
}

int slub_map_put(slub_map *map, const void *key, size_t key_length, void *object, size_t length,
		 struct slub_write *how)
{
	struct write write = { .map = map };
	struct shm_object *value = &write.value;
	int error = map_enter(map, key, key_length, &write.search);

	if (error)
		return error;

	struct slub_heap *heap = map->slot.heap;

	error = object_find(heap, object, value) ?: value_check(heap, value, length);
	error = error ?: entry_make(&write, 0);
	if (error)
		return error;
	checker_note_offer(heap, value);
	write.entry->object = ref_make(value->index, value->word);
	write.entry->length = length;
	write.entry->bytes += object_measure(heap, value->index, value->word);
	return write_run(&write, how);
}

int slub_map_delete(slub_map *map, const void *key, size_t key_length, uint64_t if_version)
{
	struct map_search search;
	struct map_entry entry;
	int error = map_enter(map, key, key_length, &search);

	if (error)
		return error;
	do {
		error = key_look_up(map, &search, &entry);
		if (!error && if_version && if_version != entry.version)
			return error_other_version();
		error = error ?: map_remove(&map->table, search.node, search.entry.ref, &entry);
	} while (error == -EAGAIN);
	return error ? map_refuse(map, error) : 0;
}
