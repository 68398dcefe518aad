/* Finds the entries that have to go: those that have expired, and those that eviction chooses. */
#include "map/map.h"

#include <errno.h>

int map_remove_expired(const struct map *map, uint32_t node, uint64_t ref,
		       const struct map_entry *entry)
{
	int error = map_remove(map, node, ref, entry);

	if (!error)
		__atomic_add_fetch(&map->header->expiries, 1, __ATOMIC_RELAXED);
	return error;
}

/* Removes a leaf's expired entries, and finds the earliest deadline of the others. */
static int leaf_clean(const struct map *map, uint32_t leaf, int64_t now, uint64_t *earliest)
{
	uint32_t end = MIN((leaf + 1) * MAP_FANOUT, map->capacity + 1);

	for (uint32_t node = leaf * MAP_FANOUT; node < end; node++) {
		uint64_t ref = load_ordered(&map->nodes[node].ref);
		struct map_entry entry;
		int error = ref_index(ref) ? map->access->read(map, ref, &entry) : -ESTALE;

		if (error == -ESTALE || (!error && !entry.expires))
			continue;
		if (!error)
			error = entry.expires <= now ? map_remove_expired(map, node, ref, &entry)
						     : -EAGAIN;
		if (error == -EAGAIN)
			*earliest = deadline_earlier(*earliest, map_entry_deadline(&entry));
		else if (error)
			return error;
	}
	return 0;
}

/* Returns the child that has the earliest deadline, and stores that. */
static uint32_t branch_scan(const struct map *map, uint32_t level, uint32_t branch,
			    uint64_t *earliest)
{
	uint32_t end = MIN((branch + 1) * MAP_FANOUT, map_level_size(map->capacity, level - 1));
	uint32_t found = branch * MAP_FANOUT;

	for (uint32_t child = found; child < end; child++) {
		uint64_t time = deadline_time(load_ordered(&map->deadlines[level - 1][child]));

		if (deadline_earlier(*earliest, time) != *earliest) {
			*earliest = time;
			found = child;
		}
	}
	return found;
}

static bool time_is_due(uint64_t time, int64_t now)
{
	return time && time <= (uint64_t)(now / MILLISECOND);
}

int map_expire(const struct map *map)
{
	uint32_t level = map->levels - 1;

	if (!deadline_time(load_ordered(map->deadlines[level])))
		return 0;

	int64_t now = map_clock();

	for (uint32_t at = 0;; level--) {
		uint64_t *deadline = &map->deadlines[level][at];
		uint64_t seen = load_ordered(deadline);
		uint64_t earliest = 0;

		if (!time_is_due(deadline_time(seen), now))
			return level < map->levels - 1;

		int error = map_finish(map, &(struct map_pair){ 0 });

		if (!error && !level)
			error = leaf_clean(map, at, now, &earliest);
		if (error)
			return error;
		if (level)
			at = branch_scan(map, level, at, &earliest);
		if (!level || !time_is_due(earliest, now)) {
			compare_swap(deadline, &seen, deadline_change(seen, earliest));
			return 1;
		}
	}
}

/* This is the CLOCK algorithm. A new entry takes the victim's node, just behind the hand, and so
 * has a whole lap in which to be used. Marks count for only one lap, since readers may set them as
 * fast as they are cleared. */
int map_evict(const struct map *map, uint32_t spared)
{
	uint32_t used = map_used(map);
	uint32_t node = load_relaxed(&map->header->hand);

	for (uint32_t steps = 0; steps < 2 * used; steps++) {
		node = node < used ? node + 1 : 1;
		if (steps < used && load_relaxed(&map->marks[node])) {
			store_relaxed(&map->marks[node], 0);
			continue;
		}

		uint64_t ref = load_ordered(&map->nodes[node].ref);
		struct map_entry entry;

		if (!ref_index(ref) || node == spared)
			continue;
		store_relaxed(&map->header->hand, node);

		int error =
			map->access->read(map, ref, &entry) ?: map_remove(map, node, ref, &entry);

		if (!error)
			__atomic_add_fetch(&map->header->evictions, 1, __ATOMIC_RELAXED);
		if (error != -ESTALE)
			return error;
	}
	return -ENOENT;
}
