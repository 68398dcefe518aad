/* A map without eviction, in a private daemon. */
#include "bench/maps/store.h"
#include "bench/support/daemon.h"

#include <string.h>

static struct daemon private_daemon = { .size = "2G" };
static uint32_t capacity;
static slub_map *map;

void store_start(uint32_t entries)
{
	capacity = entries;
	daemon_start(&private_daemon);
}

void store_join(void)
{
	map = slub_map_open(daemon_connect(&private_daemon), "bench", capacity, 0, 0);
	if (!map)
		library_failed("slub_map_open");
}

void store_set(const struct key *key, const struct value *value)
{
	if (unlikely(slub_map_set(map, key, sizeof(*key), value, sizeof(*value), NULL)))
		library_failed("slub_map_set");
}

void store_get(const struct key *key, struct value *value)
{
	struct slub_entry entry;

	if (unlikely(slub_map_get(map, key, sizeof(*key), &entry)))
		library_failed("slub_map_get");
	memcpy(value, entry.value, sizeof(*value));
	if (unlikely(slub_map_release(map, &entry)))
		library_failed("slub_map_release");
}
