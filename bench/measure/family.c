/* What merging saves, and what colouring does. */
#include "bench/measure/measure.h"
#include "bench/support/meminfo.h"

enum {
	CACHES = 200,
	OBJECTS_PER_CACHE = 20,
	MAX_CACHE_SIZE = 256,
	CHASED_OBJECTS = 256, /* their first lines are half of a 32 KiB L1 cache */
	STEPS = 1 << 21,
};

static slub_cache *cache_new(slub_heap *heap, unsigned number, size_t size, unsigned flags)
{
	char name[32];

	snprintf(name, sizeof(name), "cache-%u", number);

	slub_cache *cache = slub_cache_create(heap, name, size, 0, flags, NULL);

	if (!cache)
		library_failed("slub_cache_create");
	return cache;
}

static void merging_run(const char *row, unsigned flags)
{
	struct daemon daemon = { .size = "256M" };
	slub_cache *caches[CACHES];
	uint64_t random = 1;

	daemon_start(&daemon);

	slub_heap *heap = daemon_connect(&daemon);
	uint64_t metadata = usage_of(heap).metadata;

	for (unsigned at = 0; at < CACHES; at++) {
		caches[at] = cache_new(heap, at, 8 + 8 * random_below(&random, MAX_CACHE_SIZE / 8),
				       flags);
		for (unsigned i = 0; i < OBJECTS_PER_CACHE; i++)
			object_touch(slub_cache_alloc(caches[at], 0));
	}
	result_print("merging", row, "slabs, KiB", (double)usage_of(heap).slabs / KIB);
	result_print("merging", row, "metadata, KiB",
		     (double)(usage_of(heap).metadata - metadata) / KIB);

	int64_t start = clock_now();

	for (unsigned step = 0; step < STEPS; step++) {
		slub_cache *cache = caches[random_below(&random, CACHES)];

		if (slub_cache_free(cache, object_touch(slub_cache_alloc(cache, 0))))
			library_failed("slub_cache_free");
	}
	result_print("merging", row, "pair, ns", (double)(clock_now() - start) / STEPS);
	slub_disconnect(heap);
	daemon_kill(&daemon);
}

void measure_merging(void)
{
	cpus_pin(0);
	merging_run("separate", 0);
	merging_run("merged", SLUB_MERGE);
}

/* Each object points to the next of one random cycle, so no load can start early. */
static double chase_time(slub_cache *cache)
{
	void **objects[CHASED_OBJECTS];
	uint64_t random = 1;

	for (unsigned at = 0; at < CHASED_OBJECTS; at++) {
		unsigned place = random_below(&random, at + 1);

		objects[at] = object_touch(slub_cache_alloc(cache, 0));

		void **other = objects[place];

		objects[place] = objects[at];
		objects[at] = other;
	}
	for (unsigned at = 0; at < CHASED_OBJECTS; at++)
		*objects[at] = objects[(at + 1) % CHASED_OBJECTS];

	void *volatile *object = objects[0];
	int64_t start = clock_now();

	for (unsigned step = 0; step < STEPS; step++)
		object = *object;
	return (double)(clock_now() - start) / STEPS;
}

static void colouring_run(const char *column, const char *option)
{
	static const unsigned sizes[] = { 200, 1536, 3072, 4096 };
	struct daemon daemon = { .size = "256M", .option = option };

	daemon_start(&daemon);

	slub_heap *heap = daemon_connect(&daemon);

	for (unsigned at = 0; at < ARRAY_SIZE(sizes); at++) {
		char row[32];

		snprintf(row, sizeof(row), "%u B", sizes[at]);
		result_print("colouring", row, column,
			     chase_time(cache_new(heap, at, sizes[at], 0)));
	}
	slub_disconnect(heap);
	daemon_kill(&daemon);
}

void measure_colouring(void)
{
	cpus_pin(0);
	colouring_run("coloured, ns", "--colour=on");
	colouring_run("not coloured, ns", "--colour=off");
}
