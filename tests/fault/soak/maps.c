#include "tests/fault/soak/maps.h"

#include "tests/fault/soak/load.h"

enum {
	CACHED_KEYS = 96,
	LARGEST_VALUE_SHIFT = 11,
};

enum which {
	COUNTS,
	CACHE,
	MAPS,
};

/* Of the process. Two threads that race open a map twice. */
static slub_map *maps[MAPS];

static slub_map *map_open(slub_heap *heap, enum which which)
{
	slub_map *map =
		which == COUNTS
			? slub_map_open(heap, "counts", ARRAY_SIZE(board->counts), 0, 0)
			: slub_map_open(heap, "cache", CACHED_KEYS / 2, 24 * KIB, SLUB_EVICT);

	expect_call(map);
	return map;
}

static slub_map *map_get(const struct load *load, enum which which)
{
	if (!load_acquire(&maps[which]))
		store_release(&maps[which], map_open(load->heap, which));
	return load_acquire(&maps[which]);
}

/* Returns the count, and makes `how` depend on it. */
static uint64_t count_read(slub_map *map, uint64_t key, struct slub_write *how)
{
	uint64_t least = load_ordered(&board->counts[key]);
	struct slub_entry entry = { 0 };
	int error = slub_map_get(map, &key, sizeof(key), &entry);
	uint64_t count = error ? 0 : *(const uint64_t *)entry.value;

	expect_call(error ? error == -ENOENT : !slub_map_release(map, &entry));
	expect(count >= least && count <= load_ordered(&board->counts[key]) + 1,
	       "count %ju is %ju, but had reached %ju", (uintmax_t)key, (uintmax_t)count,
	       (uintmax_t)least);
	*how = (struct slub_write){ .if_version = entry.version, .if_absent = !count };
	return count;
}

/* A write fails only if the seat's last client has died in one, which takes effect late. */
static void step_count(struct load *load)
{
	slub_map *map = map_get(load, COUNTS);
	uint64_t key = load->seat * MAX_THREADS + load->thread;
	struct slub_write how;

	count_read(map, random_below(&load->random, ARRAY_SIZE(board->counts)), &how);

	uint64_t count = count_read(map, key, &how);

	store_ordered(&board->counts[key], count++);

	int error = slub_map_set(map, &key, sizeof(key), &count, sizeof(count), &how);

	if (!error)
		store_ordered(&board->counts[key], count);
	expect_call(!error || shortage_note(-error) ||
		    (!load->has_counted && (error == -ESTALE || error == -EEXIST)));
	load->has_counted |= !error;
}

static void step_cache(struct load *load)
{
	slub_map *map = map_get(load, CACHE);
	uint64_t key = random_below(&load->random, CACHED_KEYS);
	struct slub_write how = { .ttl_ms = key % 4 };
	struct slub_entry entry;
	int error = slub_map_get(map, &key, sizeof(key), &entry);

	expect_call(!error || error == -ENOENT);
	if (!error && key % 3 == 0)
		slub_map_delete(map, &key, sizeof(key), entry.version);

	size_t size = random_size(&load->random, LARGEST_VALUE_SHIFT);
	void *value = slub_alloc(load->heap, size, 0);

	expect_call(value || shortage_note(errno));
	if (value) {
		stamp_write(value, size, key);

		int refusal = slub_map_put(map, &key, sizeof(key), value, size, &how);

		expect_call(!refusal || (shortage_note(-refusal) && !slub_free(load->heap, value)));
	}
	if (error)
		return;
	expect(stamp_holds(entry.value, entry.length, key), "the held value of key %ju has changed",
	       (uintmax_t)key);
	expect_call(!slub_map_release(map, &entry));
}

void maps_step(struct load *load)
{
	(random_below(&load->random, 2) ? step_count : step_cache)(load);
}

void maps_audit(slub_heap *heap)
{
	slub_map *counts = map_open(heap, COUNTS);

	for (uint64_t key = 0; key < ARRAY_SIZE(board->counts); key++) {
		count_read(counts, key, &(struct slub_write){ 0 });
		board->counts[key] = 0;
	}
	expect_call(!slub_map_destroy(counts));
	expect_call(!slub_map_destroy(map_open(heap, CACHE)));
}
