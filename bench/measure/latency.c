/* The distribution of the time of single calls. Each sample includes one reading of the clock. */
#include "bench/measure/measure.h"

#include <string.h>
#include <sys/mman.h>

#define DURATION (500 * MILLISECOND)

enum {
	BUCKETS = 1 << 20, /* of 1 ns; the last also takes all that is slower */
	COLD_OBJECTS = 1 << 21,
	MANY_OBJECTS = 10000000,
};

static struct histogram {
	uint64_t count;
	int64_t max;
	uint32_t buckets[BUCKETS];
} histogram;

static struct daemon latency_daemon = { .size = "4G" };

/* Records the time of `statement`. */
#define TIMED(statement)                                  \
	do {                                              \
		int64_t timed_start = clock_now();        \
		statement;                                \
		histogram_add(clock_now() - timed_start); \
	} while (0)

ALWAYS_INLINE void histogram_add(int64_t time)
{
	histogram.count++;
	histogram.buckets[MIN(time, BUCKETS - 1)]++;
	histogram.max = MAX(histogram.max, time);
}

static double histogram_quantile(double quantile)
{
	uint64_t seen = 0;

	for (unsigned time = 0; time < BUCKETS - 1; time++) {
		seen += histogram.buckets[time];
		if ((double)seen >= quantile * (double)histogram.count)
			return time;
	}
	return (double)histogram.max;
}

static void time_nothing(slub_heap *heap)
{
	(void)heap;
	for (int64_t end = clock_now() + DURATION; clock_now() < end;)
		for (unsigned i = 0; i < BATCH; i++)
			TIMED((void)0);
}

static void time_replacing(slub_heap *heap, uint32_t count)
{
	void **objects = pages_new(count * sizeof(void *), MAP_PRIVATE);
	uint64_t random = 0;

	for (uint32_t i = 0; i < count; i++)
		objects[i] = object_new(heap, OBJECT_SIZE);
	for (int64_t end = clock_now() + DURATION; clock_now() < end;) {
		for (unsigned i = 0; i < BATCH; i++) {
			void **slot = &objects[random_below(&random, count)];
			void *object = *slot;

			TIMED(object_free(heap, object));
			TIMED(object = slub_alloc(heap, OBJECT_SIZE, 0));
			*slot = object_touch(object);
		}
	}
}

static void time_hot(slub_heap *heap)
{
	time_replacing(heap, HOT_OBJECTS);
}

static void time_many(slub_heap *heap)
{
	time_replacing(heap, MANY_OBJECTS);
}

/* More than a CPU's list holds, so that it is refilled and flushed. The first pass grows. */
static void time_bursts(slub_heap *heap)
{
	static void *objects[HOT_OBJECTS];

	for (unsigned i = 0; i < HOT_OBJECTS; i++)
		objects[i] = object_new(heap, OBJECT_SIZE);
	for (int64_t end = clock_now() + DURATION; clock_now() < end;) {
		for (unsigned i = 0; i < HOT_OBJECTS; i++)
			TIMED(object_free(heap, objects[i]));
		for (unsigned i = 0; i < HOT_OBJECTS; i++) {
			TIMED(objects[i] = slub_alloc(heap, OBJECT_SIZE, 0));
			object_touch(objects[i]);
		}
	}
}

static void time_cold(slub_heap *heap)
{
	for (unsigned i = 0; i < COLD_OBJECTS; i++)
		TIMED(object_new(heap, OBJECT_SIZE));
}

static void latency_run(const char *row, void (*time_calls)(slub_heap *heap), bool with_visitors)
{
	daemon_start(&latency_daemon);
	pid_t pid = process_fork();
	if (pid == 0) {
		cpus_pin(0);
		memset(&histogram, 0, sizeof(histogram)); /* takes its page faults now */
		time_calls(daemon_connect(&latency_daemon));
		result_print("latency", row, "p50", histogram_quantile(0.5));
		result_print("latency", row, "p99", histogram_quantile(0.99));
		result_print("latency", row, "p99.9", histogram_quantile(0.999));
		result_print("latency", row, "max", (double)histogram.max);
		_exit(EXIT_SUCCESS);
	}
	if (with_visitors)
		visitors_run(&latency_daemon, VISITOR_CLIENT, DURATION);
	process_wait(pid, "the timed client");
	daemon_kill(&latency_daemon);
}

void measure_latency(void)
{
	latency_run("the clock alone", time_nothing, false);
	latency_run("random of 10,000", time_hot, false);
	latency_run("the same, 100 clients a second", time_hot, true);
	latency_run("random of 10M", time_many, false);
	latency_run("10,000, then free them all", time_bursts, false);
	latency_run("cold growth, page faults included", time_cold, false);
}
