/* The hit rate of a map with SLUB_EVICT, beside that of exact LRU on the same requests. The keys'
 * popularity follows Zipf's law, and each miss is followed by a set. */
#include "bench/maps/store.h"
#include "bench/support/daemon.h"
#include "bench/support/random.h"
#include "bench/support/result.h"

#include <errno.h>
#include <math.h>
#include <stdbool.h>
#include <string.h>

enum {
	KEYS = 1000000,
	WARM_UP = 2000000,
	REQUESTS = 1000000,
};

/* A ring of the keys that are present, through the element KEYS. The latest follows that. */
static struct lru {
	struct lru_key {
		uint32_t newer, older;
		bool is_present;
	} keys[KEYS + 1];
	uint32_t room;
} lru;

static uint32_t requests[WARM_UP + REQUESTS];

static void lru_remove(uint32_t number)
{
	struct lru_key *key = &lru.keys[number];

	lru.keys[key->newer].older = key->older;
	lru.keys[key->older].newer = key->newer;
	key->is_present = false;
}

static bool lru_request(uint32_t number)
{
	struct lru_key *head = &lru.keys[KEYS];
	bool is_hit = lru.keys[number].is_present;

	if (is_hit || !lru.room)
		lru_remove(is_hit ? number : head->newer);
	else
		lru.room--;
	lru.keys[number] = (struct lru_key){ KEYS, head->older, true };
	lru.keys[head->older].newer = number;
	head->older = number;
	return is_hit;
}

static bool map_request(slub_map *map, uint32_t number)
{
	struct key key = key_make(number);
	struct slub_entry entry;
	int error = slub_map_get(map, &key, sizeof(key), &entry);

	if (error == -ENOENT ? slub_map_set(map, &key, sizeof(key), &(struct value){ 0 },
					    sizeof(struct value), NULL)
			     : error ?: slub_map_release(map, &entry))
		library_failed("a request");
	return !error;
}

static void requests_draw(double exponent)
{
	static double cumulative[KEYS];
	uint64_t random = 1;
	double sum = 0;

	for (uint32_t rank = 0; rank < KEYS; rank++)
		cumulative[rank] = sum += pow(rank + 1, -exponent);
	for (uint32_t at = 0; at < WARM_UP + REQUESTS; at++) {
		double point = sum * random_below(&random, UINT32_MAX) / UINT32_MAX;
		uint32_t low = 0;

		for (uint32_t high = KEYS - 1; low < high;) {
			uint32_t middle = (low + high) / 2;

			if (cumulative[middle] < point)
				low = middle + 1;
			else
				high = middle;
		}
		requests[at] = low;
	}
}

static void hits_compare(slub_heap *heap, double exponent, uint32_t capacity)
{
	slub_map *map = slub_map_open(heap, "bench", capacity, 0, SLUB_EVICT);
	uint32_t map_hits = 0, lru_hits = 0;
	char label[32];

	if (!map)
		library_failed("slub_map_open");
	memset(&lru, 0, sizeof(lru));
	lru.keys[KEYS] = (struct lru_key){ .newer = KEYS, .older = KEYS };
	lru.room = capacity;
	for (uint32_t at = 0; at < WARM_UP + REQUESTS; at++) {
		if (at == WARM_UP)
			map_hits = lru_hits = 0;
		map_hits += map_request(map, requests[at]);
		lru_hits += lru_request(requests[at]);
	}
	if (slub_map_destroy(map))
		library_failed("slub_map_destroy");
	snprintf(label, sizeof(label), "%g, %u%%", exponent, capacity * 100 / KEYS);
	result_print("hits", "slubd", label, 100.0 * map_hits / REQUESTS);
	result_print("hits", "lru", label, 100.0 * lru_hits / REQUESTS);
}

int main(void)
{
	static const double exponents[] = { 0.7, 0.99, 1.2 };
	struct daemon daemon = { .size = "256M" };

	daemon_start(&daemon);

	slub_heap *heap = daemon_connect(&daemon);

	for (size_t at = 0; at < ARRAY_SIZE(exponents); at++) {
		requests_draw(exponents[at]);
		hits_compare(heap, exponents[at], KEYS / 100);
		hits_compare(heap, exponents[at], KEYS / 10);
	}
	return EXIT_SUCCESS;
}
