/* Commits a change to a map, and does its steps. map.h has the protocol. */
#include "map/map.h"

#include <errno.h>

enum {
	/* Only someone who rewrites a word without end makes this many CASes on it fail. */
	TRIES = 1024,
};

static bool pair_swap(struct map_pair *pair, struct map_pair seen, struct map_pair next)
{
	return slot_swap((struct shm_slot *)pair, (struct shm_slot){ seen.value, seen.ticket },
			 (struct shm_slot){ next.value, next.ticket });
}

static uint64_t ticket_sequence(uint64_t ticket)
{
	return ticket >> MAP_NODE_BITS;
}

static void object_adopt(const struct map *map, uint64_t ref)
{
	if (!ref_index(ref) || !view_has_word(map->view, ref_index(ref)))
		return;

	uint64_t *word = &map->view->words[ref_index(ref)];
	uint64_t seen = load_ordered(word);

	/* Readers do not write to the word, so it counts as held from the start. */
	for (int tries = 0;
	     tries < TRIES && ref_same_generation(ref, seen) && word_kind(seen) == HOLDER_CLIENT;
	     tries++) {
		if (compare_swap(word, &seen, word_pass(seen, map->holder) | HOLDER_HELD)) {
			map->access->adopted(map, ref_index(ref), seen);
			return;
		}
	}
}

static void object_drop(const struct map *map, uint64_t ref)
{
	uint64_t word;

	for (int tries = 0; tries < TRIES && ref_index(ref) && (word = map_word(map, ref)); tries++)
		map->access->drop(map, ref_index(ref), word);
}

/* A link that is right already stays, or a late helper could make a later change's CAS fail. */
static void link_set(uint64_t *link, uint64_t seen, uint32_t next, uint32_t tag)
{
	uint32_t wanted = tag << MAP_NODE_BITS | next;

	if ((uint32_t)seen != wanted)
		compare_swap(link, &seen, ((seen >> 32) + 1) << 32 | wanted);
}

/* An insertion and a removal each change the head of the node's new list last. So a helper that
 * finds the node there knows that the whole step is done. */
static void node_insert(const struct map *map, const struct map_change *change, uint32_t node)
{
	struct map_header *header = map->header;
	uint64_t *bucket = &map->buckets[change->new.bucket];
	uint64_t free = load_ordered(&header->free);
	uint64_t link = load_ordered(&map->nodes[node].link);
	uint64_t first = load_ordered(bucket);
	uint32_t used = load_ordered(&header->used);

	if (!map_is_current(map, change->intent) || map_number(first) == node)
		return;
	if (used < node)
		compare_swap(&header->used, &used, node);
	if (map_number(free) == node)
		link_set(&header->free, free, link ? map_number(link) : node + 1, 0);
	link_set(&map->nodes[node].link, link, map_number(first), change->new.tag);
	link_set(bucket, first, node, 0);
}

static void node_remove(const struct map *map, const struct map_change *change, uint32_t node)
{
	uint64_t *before = &map->buckets[change->old.bucket];
	uint64_t seen = load_ordered(before);

	for (uint32_t steps = 0; steps < MAP_LONGEST_CHAIN && map_number(seen) != node &&
				 map_number(seen) - 1 < map->capacity;
	     steps++) {
		before = &map->nodes[map_number(seen)].link;
		seen = load_ordered(before);
	}

	uint64_t link = load_ordered(&map->nodes[node].link);
	uint64_t free = load_ordered(&map->header->free);

	if (!map_is_current(map, change->intent) || map_number(free) == node)
		return;
	if (map_number(seen) == node)
		link_set(before, seen, map_number(link), link_tag(seen));
	link_set(&map->nodes[node].link, link, map_number(free), 0);
	link_set(&map->header->free, free, node, 0);
}

static void totals_update(const struct map *map, const struct map_change *change)
{
	struct map_pair seen = map_pair_read(&map->header->totals);
	uint64_t sequence = ticket_sequence(change->intent.ticket);
	uint64_t count =
		seen.ticket + !!ref_index(change->intent.value) - !!ref_index(change->old_ref);

	if (ticket_sequence(seen.ticket) != sequence && map_is_current(map, change->intent))
		pair_swap(&map->header->totals, seen,
			  (struct map_pair){ seen.value + change->new.bytes - change->old.bytes,
					     sequence << MAP_NODE_BITS | map_number(count) });
}

static void deadlines_lower(const struct map *map, uint32_t node, uint64_t time)
{
	uint64_t now = (uint64_t)(map_clock() / MILLISECOND);

	for (uint32_t level = 0; level < map->levels; level++) {
		uint64_t *deadline = &map->deadlines[level][node >> MAP_FANOUT_BITS * (level + 1)];
		uint64_t seen = load_ordered(deadline);

		for (int tries = 0;
		     tries < TRIES && (deadline_time(seen) <= now || deadline_time(seen) > time);
		     tries++)
			if (compare_swap(deadline, &seen,
					 deadline_change(seen, deadline_earlier(deadline_time(seen),
										time))))
				break;
	}
}

/* Does steps 1 to 4, once the new entry itself is the map's. A vacancy's header is all zeros. */
static void change_apply(const struct map *map, const struct map_change *change)
{
	uint32_t node = map_number(change->intent.ticket);

	object_adopt(map, change->new.object);
	if (!ref_index(change->old_ref))
		node_insert(map, change, node);
	else if (!ref_index(change->intent.value))
		node_remove(map, change, node);
	totals_update(map, change);
	if (change->new.expires)
		deadlines_lower(map, node, map_entry_deadline(&change->new));
	object_drop(map, change->old.object);
	object_drop(map, change->old_ref);
}

static void change_end(const struct map *map, struct map_change *change)
{
	compare_swap(&map->nodes[map_number(change->intent.ticket)].ref, &change->old_ref,
		     change->intent.value);
}

static int entry_read(const struct map *map, uint64_t ref, struct map_entry *entry)
{
	int error = ref_index(ref) ? map->access->read(map, ref, entry) : 0;

	return error ?: entry->bucket < map->capacity ? 0 : -EUCLEAN;
}

static NOINLINE int change_help(const struct map *map, struct map_pair intent, uint64_t old_ref)
{
	struct map_change change = { .intent = intent, .old_ref = old_ref };

	object_adopt(map, intent.value);

	int error =
		entry_read(map, intent.value, &change.new) ?: entry_read(map, old_ref, &change.old);

	/* An entry that the map no longer has shows that step 4 has been done. */
	if (error && error != -ESTALE)
		return error;
	if (!error)
		change_apply(map, &change);
	change_end(map, &change);
	return 0;
}

int map_finish(const struct map *map, struct map_pair *intent)
{
	*intent = map_pair_read(&map->header->intent);
	if (unlikely(map_number(intent->ticket) > map->capacity))
		return -EUCLEAN;

	uint64_t ref = load_ordered(&map->nodes[map_number(intent->ticket)].ref);

	return likely(ref == intent->value) || !map_is_current(map, *intent)
		       ? 0
		       : change_help(map, *intent, ref);
}

int map_commit(const struct map *map, struct map_change *change, uint32_t node, uint64_t ref)
{
	struct map_pair intent = {
		ref, (ticket_sequence(change->intent.ticket) + 1) << MAP_NODE_BITS | node
	};

	if (unlikely(change->old.bucket >= map->capacity))
		return -EUCLEAN;
	if (!pair_swap(&map->header->intent, change->intent, intent))
		return -EAGAIN;
	change->intent = intent;
	object_adopt(map, ref);
	change_apply(map, change);
	change_end(map, change);
	return 0;
}

int map_remove(const struct map *map, uint32_t node, uint64_t ref, const struct map_entry *entry)
{
	struct map_change change = { .old_ref = ref, .old = *entry };
	int error = map_finish(map, &change.intent);

	if (error || load_ordered(&map->nodes[node].ref) != ref)
		return error ?: -EAGAIN;
	/* Each vacancy has a generation of its own, so that a late insertion cannot fill it. */
	return map_commit(map, &change, node, (ticket_sequence(change.intent.ticket) + 1) << 32);
}
