/* The time of an operation and of a sweep at ten times the objects, the caches and the clients. */
#include "bench/measure/measure.h"

#include <signal.h>
#include <sys/mman.h>

#define SPREAD_DURATION (200 * MILLISECOND)
#define HOT_DURATION (40 * MILLISECOND)

enum {
	OBJECTS_EACH = 1000, /* of a cache or a client */
	MAX_CACHES = 1000,
	MAX_CLIENTS = 1000,
	TURNS = 5,
};

/* A daemon whose objects belong to one spreader or, with `clients`, to that many sleepers. */
struct population {
	const char *row;
	uint32_t objects;
	uint32_t caches; /* at least one is made */
	uint32_t clients;
	struct daemon daemon;
	struct crew spreader;
	double spread_time;
	pid_t sleepers[MAX_CLIENTS];
};

static const struct population *spreader_population;

/* Replaces a random one of all its objects, each in its own cache. */
static void spreader_loop(struct worker *worker)
{
	const uint32_t count = spreader_population->objects;
	const uint32_t cache_count = MAX(spreader_population->caches, 1);
	void **objects = pages_new(count * sizeof(void *), MAP_PRIVATE);
	slub_heap *heap = daemon_connect(&spreader_population->daemon);
	slub_cache *caches[MAX_CACHES];
	uint64_t random = 0;

	for (uint32_t i = 0; i < cache_count; i++) {
		char name[32];

		snprintf(name, sizeof(name), "bench-%u", i);
		caches[i] = slub_cache_create(heap, name, OBJECT_SIZE, 0, 0, NULL);
		if (!caches[i])
			library_failed("slub_cache_create");
	}
	for (uint32_t i = 0; i < count; i++)
		objects[i] = object_touch(slub_cache_alloc(caches[i % cache_count], 0));
	do {
		for (unsigned i = 0; i < BATCH; i++) {
			uint32_t index = random_below(&random, count);
			slub_cache *cache = caches[index % cache_count];

			object_free(heap, objects[index]);
			objects[index] = object_touch(slub_cache_alloc(cache, 0));
		}
	} while (worker_count(worker, BATCH));
}

static void sleeper_prepare(slub_heap *heap, void *context)
{
	(void)context;
	objects_hold(heap, OBJECTS_EACH, OBJECT_SIZE);
}

/* The spreader stays, stopped, as the owner of its objects. */
static void population_start(struct population *population)
{
	population->daemon.size = "4G";
	daemon_start(&population->daemon);
	for (unsigned i = 0; i < population->clients; i++)
		population->sleepers[i] = sleeper_start(&population->daemon, sleeper_prepare, NULL);
	if (population->objects) {
		spreader_population = population;
		crew_start(&population->spreader, CREW_PROCESSES, 1, spreader_loop);
		population->spread_time = crew_time(&population->spreader, SPREAD_DURATION);
		kill(population->spreader.workers[0].pid, SIGSTOP);
	}
	daemon_settle(&population->daemon);
}

static void population_sample(const struct population *population)
{
	const struct daemon *daemon = &population->daemon;
	int64_t start = clock_now(), cpu_time = daemon_cpu_time(daemon);
	struct crew crew;

	daemon_control(daemon, "check");
	result_print("scale", population->row, "check, ms", milliseconds(clock_now() - start));
	result_print("scale", population->row, "its daemon CPU, ms",
		     milliseconds(daemon_cpu_time(daemon) - cpu_time));
	replacers_start(&crew, daemon, 1);
	result_print("scale", population->row, "hot pair, ns", crew_time(&crew, HOT_DURATION));
	crew_stop(&crew);
	daemon_settle(daemon);
}

static void population_finish(struct population *population)
{
	if (population->objects) {
		result_print("scale", population->row, "spread pair, ns", population->spread_time);
		process_kill(population->spreader.workers[0].pid);
	}
	daemon_kill(&population->daemon);
	for (unsigned i = 0; i < population->clients; i++)
		process_kill(population->sleepers[i]);
}

/* The two take short turns, so that a change in the machine's speed touches both. */
static void scale_compare(struct population *small, struct population *large)
{
	population_start(small);
	population_start(large);
	for (unsigned i = 0; i < TURNS; i++) {
		population_sample(small);
		population_sample(large);
	}
	population_finish(small);
	population_finish(large);
}

void measure_scale(void)
{
	static struct population pairs[][2] = {
		{
			{ .row = "1M objects", .objects = 1000000 },
			{ .row = "10M objects", .objects = 10000000 },
		},
		{
			{ .row = "100 caches", .objects = 100 * OBJECTS_EACH, .caches = 100 },
			{ .row = "1,000 caches", .objects = 1000 * OBJECTS_EACH, .caches = 1000 },
		},
		{
			{ .row = "100 clients", .clients = 100 },
			{ .row = "1,000 clients", .clients = 1000 },
		},
	};

	for (size_t i = 0; i < ARRAY_SIZE(pairs); i++)
		scale_compare(&pairs[i][0], &pairs[i][1]);
}
