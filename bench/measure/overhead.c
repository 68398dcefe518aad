/* The memory that slabs and metadata take while objects of very different sizes churn. */
#include "bench/measure/measure.h"
#include "bench/support/meminfo.h"

#include <math.h>

#define LIVE_BYTES GIB

enum {
	MIN_SIZE = 16,
	SIZE_DOUBLINGS = 18, /* up to 4 MiB */
	MAX_OBJECTS = 1 << 16,
	STAGES = 4,
	ALLOCATIONS_PER_STAGE = 50000, /* some 3,200 objects are live */
};

static struct churn {
	slub_heap *heap;
	uint64_t random;
	uint64_t live_bytes;
	uint32_t count;
	struct {
		void *address;
		size_t size;
	} objects[MAX_OBJECTS];
} churn;

/* Random objects make room for the new one. */
static void churn_step(void)
{
	double fraction = (double)random_below(&churn.random, UINT32_MAX) / UINT32_MAX;
	size_t size = (size_t)(MIN_SIZE * exp2(fraction * SIZE_DOUBLINGS));

	while (churn.live_bytes + size > LIVE_BYTES || churn.count == MAX_OBJECTS) {
		uint32_t index = random_below(&churn.random, churn.count);

		object_free(churn.heap, churn.objects[index].address);
		churn.live_bytes -= churn.objects[index].size;
		churn.objects[index] = churn.objects[--churn.count];
	}
	churn.objects[churn.count].address = object_new(churn.heap, size);
	churn.objects[churn.count++].size = size;
	churn.live_bytes += size;
}

/* Few samples, since a report may start a sweep, which retires slabs and improves the figure. */
void measure_overhead(void)
{
	static const char *const rows[STAGES] = { "50,000 allocations", "100,000 allocations",
						  "150,000 allocations", "200,000 allocations" };
	struct daemon daemon = { .size = "4G" };

	daemon_start(&daemon);
	churn.heap = daemon_connect(&daemon);
	for (unsigned stage = 0; stage < STAGES; stage++) {
		for (unsigned i = 0; i < ALLOCATIONS_PER_STAGE; i++)
			churn_step();
		result_print("overhead", rows[stage], "used / live",
			     (double)meminfo_used(churn.heap) / (double)churn.live_bytes);
	}
	slub_disconnect(churn.heap);
	daemon_kill(&daemon);
}
