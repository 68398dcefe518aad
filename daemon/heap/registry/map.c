#include "base/bitmap.h"
#include "base/copy.h"
#include "daemon/heap/registry/registry.h"
#include "shm/account.h"
#include "shm/footprint.h"

#include <errno.h>

enum {
	STEPS_BETWEEN_CLOCKS = 64,
};

static const struct slabs *slabs_of(const struct map *map)
{
	return CONTAINER_OF(map, struct served_map, table)->registry->slabs;
}

/* The daemon has no holds, so it checks the word again after the copy. */
static int access_read(const struct map *map, uint64_t ref, struct map_entry *copy)
{
	const struct slabs *slabs = slabs_of(map);
	struct shm_slab slab;

	if (!map_word(map, ref) || !slab_describe_word(slabs, ref_index(ref), &slab))
		return -ESTALE;

	struct shm_extent extent = slab_extent(map->view, &slab, ref_index(ref) - slab.first_word);

	/* A stride includes the next object's left red zone, which the slab's last object lacks. */
	if (extent.size < sizeof(*copy) + slabs->caches.all[slab.cache].shared.left_pad)
		return -ESTALE;
	copy_once(copy, map->view->base + extent.offset, sizeof(*copy));
	__atomic_thread_fence(__ATOMIC_ACQUIRE);
	return map_word(map, ref) ? 0 : -ESTALE;
}

static void access_adopted(const struct map *map, uint32_t index, uint64_t word)
{
	struct shm_account *account = account_of(map->view, word);

	if (account)
		account_release(account, catalog_measure(&slabs_of(map)->catalog, index));
}

/* A reclaim looks for the readers, and frees the object. */
static void access_drop(const struct map *map, uint32_t index, uint64_t word)
{
	if (!compare_swap(&map->view->words[index], &word, word_lend(word)))
		return;
	footprint_add(view_strays(map->view), index);
	store_relaxed(&map->view->header->doorbell.has_strays, 1);
}

struct served_map map_serve(const struct registry *registry, uint32_t index,
			    const struct ledger_channel *record)
{
	static const struct map_access access = { access_read, access_adopted, access_drop };
	struct served_map served = { .table = { .view = registry->view,
						.access = &access,
						.holder = map_holder(index, record->serial),
						.capacity = record->capacity },
				     .registry = registry };

	map_locate(&served.table, record->page);
	return served;
}

void maps_finish(const struct registry *registry, uint32_t slot)
{
	const uint64_t *open = registry->view->clients[slot].open_channels;

	for (uint32_t index = 0; index < registry->channels.count; index++) {
		const struct ledger_channel *record = registry->channels.all[index].record;

		if (!record || !record->is_map || !bitmap_test_atomic(open, index))
			continue;

		struct served_map served = map_serve(registry, index, record);

		map_finish(&served.table, &(struct map_pair){ 0 });
	}
}

/* Only a call that began before the map's destruction can get in the way, and its client has the
 * map open, so there will be another pass. What damage hides is left to the audit. */
bool map_discard(const struct map *map, uint32_t *next, int64_t deadline)
{
	if (map_finish(map, &(struct map_pair){ 0 }))
		return true;
	for (; *next <= map_used(map) && map_number(load_ordered(&map->header->totals.ticket));
	     ++*next) {
		uint64_t ref = load_ordered(&map->nodes[*next].ref);
		struct map_entry entry;

		if (ref_index(ref) && !access_read(map, ref, &entry))
			map_remove(map, *next, ref, &entry);
		if (*next % STEPS_BETWEEN_CLOCKS)
			continue;
		view_note_progress(map->view);
		if (clock_now() > deadline) {
			++*next;
			return false;
		}
	}
	return true;
}

/* Each call starts with another map, so that a busy one does not starve the rest. */
bool maps_expire(struct registry *registry, int64_t deadline)
{
	struct channels *channels = &registry->channels;

	for (uint32_t visits = 0; visits < channels->count; visits++) {
		uint32_t index = channels->expiring = (channels->expiring + 1) % channels->count;
		const struct channel *channel = &channels->all[index];

		if (!channel->record || !channel->record->is_map || channel->destroyed)
			continue;

		struct served_map served = map_serve(registry, index, channel->record);

		while (map_expire(&served.table) > 0)
			if (clock_now() > deadline)
				return false;
	}
	return true;
}

/* An offline heap may lack the objects' contents, so its entries are not read. */
static bool chain_is_sound(const struct map *map, struct map_check *check, bool reads_entries)
{
	uint32_t node = map_number(load_ordered(&map->buckets[check->bucket]));

	for (uint32_t steps = 0; node; steps++) {
		if (node > map_used(map) || steps == MAP_LONGEST_CHAIN)
			return false;

		uint64_t link = load_ordered(&map->nodes[node].link);
		uint64_t ref = load_ordered(&map->nodes[node].ref);
		struct map_entry entry = { 0 };

		if (!link_tag(link) || !map_word(map, ref))
			return false;
		if (reads_entries &&
		    (access_read(map, ref, &entry) || entry.bucket != check->bucket ||
		     entry.tag != link_tag(link) || (entry.object && !map_word(map, entry.object))))
			return false;
		check->entries++;
		check->bytes += entry.bytes;
		node = map_number(link);
	}
	return true;
}

/* Returns whether the change has been finished, and no other has begun. */
static bool map_rests_at(const struct map *map, struct map_pair intent)
{
	return load_ordered(&map->nodes[map_number(intent.ticket)].ref) == intent.value &&
	       map_is_current(map, intent);
}

/* Clients run meanwhile, so a chain or a sum is judged only if no change fell into its reading. */
static int chains_check(const struct map *map, struct map_check *check, bool reads_entries,
			int64_t deadline)
{
	for (;;) {
		struct map_pair intent = map_pair_read(&map->header->intent);

		if (map_number(intent.ticket) > map->capacity)
			return -EUCLEAN;

		bool rested = map_rests_at(map, intent);

		if (!check->bucket)
			check->ticket = rested ? intent.ticket : ~intent.ticket;
		if (check->bucket == map->capacity) {
			struct map_pair totals = map_pair_read(&map->header->totals);
			bool agree =
				map_number(totals.ticket) == check->entries &&
				(!reads_entries || totals.value == check->bytes) &&
				(check->entries == map->capacity ||
				 map_number(load_ordered(&map->header->free)) - 1 < map->capacity);

			return !agree && intent.ticket == check->ticket &&
					       map_is_current(map, intent)
				       ? -EUCLEAN
				       : 0;
		}
		if (!chain_is_sound(map, check, reads_entries) && rested &&
		    map_is_current(map, intent))
			return -EUCLEAN;
		if (++check->bucket % STEPS_BETWEEN_CLOCKS == 0 && clock_now() > deadline)
			return -EAGAIN;
	}
}

int map_check_some(const struct served_map *served, struct map_check *check, int64_t deadline)
{
	const struct map *map = &served->table;
	bool is_online = !served->registry->storage->offline;

	/* The slot may have passed to another map since the last call. */
	if (check->holder != map->holder || check->bucket > map->capacity)
		*check = (struct map_check){ .holder = map->holder };
	/* Nothing can be judged during a change, and its writer may be stopped for ever. */
	if (is_online && map_finish(map, &(struct map_pair){ 0 }))
		return -EUCLEAN;
	return chains_check(map, check, is_online, deadline);
}
