/* What the tests of maps share. Keys are numbers, and values are stamped. */
#pragma once

#include "tests/support/client.h"
#include "tests/support/wire.h"

enum {
	VALUE = 64,
};

struct scene {
	struct slubd *slubd;
	slub_heap *heap;
	slub_map *map;
};

static inline void map_finish_test(void *map)
{
	if (test_has_passed())
		assert_ok(slub_map_destroy(map));
}

/* A daemon whose heap must be all free in the end, and a map "m" that is destroyed before that. */
static inline struct scene scene_with(const char *const *arguments, size_t capacity,
				      size_t max_bytes, unsigned flags)
{
	struct slubd *slubd = expect_all_free(slubd_start_backed(arguments));
	slub_heap *heap = client_new(slubd);

	defer(map_finish_test, got(slub_map_open(heap, "m", capacity, max_bytes, flags)));
	return (struct scene){ slubd, heap, got(slub_map_open(heap, "m", 0, 0, 0)) };
}

static inline struct scene scene_new(size_t capacity, size_t max_bytes, unsigned flags)
{
	return scene_with(ARGS("--size", "64M"), capacity, max_bytes, flags);
}

static inline int set_sized(slub_map *map, uint64_t key, uint64_t stamp, size_t size,
			    struct slub_write *how)
{
	char value[4096];

	stamp_write(value, size, stamp);
	return slub_map_set(map, &key, sizeof(key), value, size, how);
}

static inline int set(slub_map *map, uint64_t key, uint64_t stamp, struct slub_write *how)
{
	return set_sized(map, key, stamp, VALUE, how);
}

static inline int put(slub_map *map, uint64_t key, void *object)
{
	return slub_map_put(map, &key, sizeof(key), object, VALUE, NULL);
}

static inline int get(slub_map *map, uint64_t key, struct slub_entry *entry)
{
	return slub_map_get(map, &key, sizeof(key), entry);
}

static inline int drop(slub_map *map, uint64_t key)
{
	return slub_map_delete(map, &key, sizeof(key), 0);
}

/* Returns whether the key is there, and asserts that it then has the stamp. */
static inline bool has(slub_map *map, uint64_t key, uint64_t stamp)
{
	struct slub_entry entry;
	int error = get(map, key, &entry);

	if (error == -ENOENT)
		return false;
	assert_ok(error);
	assert_true(stamp_holds(entry.value, entry.length, stamp));
	assert_ok(slub_map_release(map, &entry));
	return true;
}

static inline uint64_t key_of(const struct slub_entry *entry)
{
	uint64_t key;

	assert_int_equal(entry->key_length, sizeof(key));
	memcpy(&key, entry->key, sizeof(key));
	return key;
}

static inline size_t count_keys(slub_map *map)
{
	uint64_t cursor[2] = { 0 };
	struct slub_entry entry;
	size_t count = 0;
	int error;

	for (; !(error = slub_map_next(map, cursor, &entry)); count++)
		assert_ok(slub_map_release(map, &entry));
	assert_int_equal(error, -ENOENT);
	return count;
}

/* Returns the census's figures of the map "m", which are good until the next call. */
static inline const Slubd__Map *map_figures(const struct scene *scene)
{
	AUTO_CLOSE int socket = wire_greet(scene->slubd->socket);
	const Slubd__Statistics *statistics =
		wire_call(socket, REQUEST(CENSUS, census, Census, ))->statistics;

	for (size_t at = 0; at < statistics->n_maps; at++)
		if (strcmp(statistics->maps[at]->name, "m") == 0)
			return statistics->maps[at];
	fail_msg("the census lacks the map");
}
