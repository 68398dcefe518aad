/* Counts what the search for a key visits in a full map, from its table. Every call on a key begins
 * with that search, which is its only part that can depend on the number of entries. */
#include "bench/maps/store.h"
#include "bench/support/daemon.h"
#include "bench/support/result.h"
#include "client/map/handle.h"

struct probes {
	uint64_t nodes;	  /* that the searches for all keys visit */
	uint64_t entries; /* whose keys they compare, because the tags match */
	uint32_t longest;
};

static void chain_count(const struct map *table, uint32_t bucket, struct probes *probes)
{
	uint8_t tags[MAP_TAGS] = { 0 };
	uint32_t length = 0;

	for (uint64_t link = table->buckets[bucket]; map_number(link);) {
		link = table->nodes[map_number(link)].link;
		probes->nodes += ++length;
		probes->entries += ++tags[link_tag(link)];
	}
	probes->longest = MAX(probes->longest, length);
}

static void map_count(uint32_t entries, const char *label)
{
	struct daemon daemon = { .size = "2G" };
	struct probes probes = { 0 };

	daemon_start(&daemon);

	slub_heap *heap = daemon_connect(&daemon);
	slub_map *map = slub_map_open(heap, "bench", entries, 0, 0);

	if (!map)
		library_failed("slub_map_open");
	for (uint32_t number = 0; number < entries; number++) {
		struct key key = key_make(number);

		if (slub_map_set(map, &key, sizeof(key), NULL, 0, NULL))
			library_failed("slub_map_set");
	}
	for (uint32_t bucket = 0; bucket < entries; bucket++)
		chain_count(&map->table, bucket, &probes);
	result_print("probes", "Nodes visited to find a key", label,
		     (double)probes.nodes / entries);
	result_print("probes", "Keys compared", label, (double)probes.entries / entries);
	result_print("probes", "Nodes in the longest chain", label, probes.longest);
	slub_disconnect(heap);
	daemon_kill(&daemon);
}

int main(void)
{
	map_count(1000000, "1M");
	map_count(10000000, "10M");
	return EXIT_SUCCESS;
}
