/* The workloads, compiled once for each allocator. Every one stamps the first word of each object
 * that it gets, and yields the nanoseconds for one allocation and its free. */
#include "bench/adapters/adapter.h"
#include "bench/support/crew.h"
#include "bench/support/random.h"
#include "bench/support/result.h"
#include "bench/trace.h"

#include <fcntl.h>
#include <getopt.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>

enum {
	BATCH = 1000,
	LIVE_OBJECTS = 10000,
	REPLACE_BATCH = 100, /* 16 workers that fight over a lock must still finish many */
	MIXED_MIN_SIZE = 16,
	MIXED_MAX_SIZE = 1024,
	SMALL_OBJECTS = 1024, /* which makes 1 MiB */
	SMALL_MIN_SIZE = 8,
	SMALL_MAX_SIZE = 2048,
	MEMORY_LOOKS = 10,
	RING_SLOTS = 1024,
	RING_BATCH = 64,
	BULK_OBJECTS = 32,
	BULK_CALLS = 32,
	COLD_OBJECTS = 1 << 21,
	LARGE_SIZE = 6 << 20,
	LARGE_BATCH = 16,
	MAX_DURATION_MS = 600000,
};

#define MEMORY_OF "memory-"

struct workload {
	const char *name;
	bool supported;
	unsigned workers;
	unsigned live_objects; /* of OBJECT_SIZE, at most, for an allocator that must be told */
	void (*loop)(struct worker *worker);
	double (*run)(const struct workload *workload);
};

static int64_t duration = SECOND;
static const char *trace_path = BENCH_TRACE_PATH;

static _Noreturn NOINLINE __attribute__((cold)) void allocation_failed(void)
{
	errx(EXIT_FAILURE, "cannot get an object: %s", adapter_last_error());
}

/* The barrier stands for the program's use of the object: the compiler can neither drop the pair
 * nor keep an inline allocator's state in registers from one call to the next. */
ALWAYS_INLINE void *stamped(void *object, uint64_t stamp)
{
	if (unlikely(!object))
		allocation_failed();
	*(uint64_t *)object = stamp;
	__asm__ volatile("" : : "r"(object) : "memory");
	return object;
}

static void loop_one(struct worker *worker)
{
	adapter_join(worker->index);
	do {
		for (unsigned i = 0; i < BATCH; i++)
			adapter_free(stamped(adapter_alloc(OBJECT_SIZE), i));
	} while (worker_count(worker, BATCH));
}

static void loop_thousand(struct worker *worker)
{
	void *objects[BATCH];

	adapter_join(worker->index);
	do {
		for (unsigned i = 0; i < BATCH; i++)
			objects[i] = stamped(adapter_alloc(OBJECT_SIZE), i);
		for (unsigned i = 0; i < BATCH; i++)
			adapter_free(objects[i]);
	} while (worker_count(worker, BATCH));
}

enum replacement {
	REPLACE_PLAIN,
	REPLACE_MIXED,
	REPLACE_SMALL,
	REPLACE_PERSISTENT,
};

ALWAYS_INLINE unsigned replacement_count(enum replacement kind)
{
	return kind == REPLACE_SMALL ? SMALL_OBJECTS : LIVE_OBJECTS;
}

ALWAYS_INLINE size_t replacement_size(enum replacement kind, uint64_t *random)
{
	if (kind == REPLACE_MIXED)
		return MIXED_MIN_SIZE + random_below(random, MIXED_MAX_SIZE - MIXED_MIN_SIZE + 1);
	if (kind == REPLACE_SMALL)
		return SMALL_MIN_SIZE + random_below(random, SMALL_MAX_SIZE - SMALL_MIN_SIZE + 1);
	return OBJECT_SIZE;
}

ALWAYS_INLINE void *replacement_alloc(enum replacement kind, uint64_t *random)
{
	if (kind == REPLACE_PERSISTENT)
		return adapter_alloc_persistent(OBJECT_SIZE);
	return adapter_alloc(replacement_size(kind, random));
}

ALWAYS_INLINE void replace_at_random(struct worker *worker, enum replacement kind)
{
	void *objects[LIVE_OBJECTS];
	uint64_t random = worker->index;

	adapter_join(worker->index);
	for (unsigned i = 0; i < replacement_count(kind); i++)
		objects[i] = stamped(replacement_alloc(kind, &random), i);
	do {
		for (unsigned i = 0; i < REPLACE_BATCH; i++) {
			void **slot = &objects[random_below(&random, replacement_count(kind))];

			adapter_free(*slot);
			*slot = stamped(replacement_alloc(kind, &random), i);
		}
	} while (worker_count(worker, REPLACE_BATCH));
}

static void loop_random(struct worker *worker)
{
	replace_at_random(worker, REPLACE_PLAIN);
}

static void loop_mixed(struct worker *worker)
{
	replace_at_random(worker, REPLACE_MIXED);
}

static void loop_small(struct worker *worker)
{
	replace_at_random(worker, REPLACE_SMALL);
}

struct sized_object {
	char *address;
	size_t size;
};

static uint64_t span_of(const struct sized_object *objects, unsigned count)
{
	uintptr_t first = UINTPTR_MAX, last = 0;

	for (const struct sized_object *object = objects; object < objects + count; object++) {
		first = MIN(first, (uintptr_t)object->address);
		last = MAX(last, (uintptr_t)object->address + object->size);
	}
	return last - first;
}

/* Yields the most that was used for each live byte. Random objects make room for each new one. */
static double memory_measure(enum replacement kind, uint64_t live_bytes)
{
	static struct sized_object objects[2 * LIVE_OBJECTS];
	unsigned period = 2 * replacement_count(kind), count = 0;
	uint64_t random = 0, live = 0;
	double most = 0;

	adapter_join(0);

	uint64_t when_empty = adapter_usage(0);

	for (unsigned step = 1; step <= MEMORY_LOOKS * period; step++) {
		size_t size = replacement_size(kind, &random);

		while (live + size > live_bytes || count == ARRAY_SIZE(objects)) {
			struct sized_object *object = &objects[random_below(&random, count)];

			adapter_free(object->address);
			live -= object->size;
			*object = objects[--count];
		}
		objects[count++] =
			(struct sized_object){ stamped(adapter_alloc(size), step), size };
		live += size;
		if (step % period == 0) {
			double ratio =
				(double)(adapter_usage(span_of(objects, count)) - when_empty) /
				(double)live;

			most = MAX(most, ratio);
		}
	}
	return most;
}

static double run_memory(const struct workload *workload)
{
	cpus_pin(0);
	return workload->loop == loop_small ? memory_measure(REPLACE_SMALL, MIB)
					    : memory_measure(REPLACE_MIXED, 5 * MIB);
}

static void loop_persistent(struct worker *worker)
{
	replace_at_random(worker, REPLACE_PERSISTENT);
}

static void loop_bulk(struct worker *worker)
{
	void *objects[BULK_OBJECTS];

	adapter_join(worker->index);
	do {
		for (unsigned call = 0; call < BULK_CALLS; call++) {
			if (unlikely(!adapter_alloc_bulk(objects, BULK_OBJECTS)))
				allocation_failed();
			for (unsigned i = 0; i < BULK_OBJECTS; i++)
				stamped(objects[i], i);
			adapter_free_bulk(objects, BULK_OBJECTS);
		}
	} while (worker_count(worker, BULK_CALLS * BULK_OBJECTS));
}

static void loop_large(struct worker *worker)
{
	adapter_join(worker->index);
	do {
		for (unsigned i = 0; i < LARGE_BATCH; i++)
			adapter_free(stamped(adapter_alloc(LARGE_SIZE), i));
	} while (worker_count(worker, LARGE_BATCH));
}

static double run_crew(const struct workload *workload, enum crew_kind kind)
{
	struct crew crew;

	crew_start(&crew, kind, workload->workers, workload->loop);
	double time = crew_time(&crew, duration);
	crew_stop(&crew);
	return time;
}

static double run_processes(const struct workload *workload)
{
	return run_crew(workload, CREW_PROCESSES);
}

/* One producer and one consumer, who publish their positions once a batch. */
static struct ring {
	_Alignas(FALSE_SHARING_RANGE) uint64_t produced;
	_Alignas(FALSE_SHARING_RANGE) uint64_t room; /* the producer may go this far */
	bool closed;
	_Alignas(FALSE_SHARING_RANGE) uint64_t tokens[RING_SLOTS];
} * ring;

/* Waits until the other side is at `wanted`, and reads its line only if `seen` is short of that. */
ALWAYS_INLINE bool ring_await(struct worker *worker, const uint64_t *position, uint64_t *seen,
			      uint64_t wanted)
{
	while (*seen < wanted) {
		if (load_relaxed(&worker->order) == WORKER_STOP)
			return false;
		*seen = load_acquire(position);
	}
	return true;
}

static void ring_produce(struct worker *worker)
{
	uint64_t next = 0, room = RING_SLOTS;

	while (ring_await(worker, &ring->room, &room, next + RING_BATCH)) {
		for (unsigned i = 0; i < RING_BATCH; i++, next++)
			ring->tokens[next % RING_SLOTS] =
				adapter_send(stamped(adapter_alloc(OBJECT_SIZE), next));
		store_release(&ring->produced, next);
		if (!worker_count(worker, RING_BATCH))
			break;
	}
}

static void ring_consume(struct worker *worker)
{
	uint64_t next = 0, produced = 0;

	while (ring_await(worker, &ring->produced, &produced, next + RING_BATCH)) {
		for (unsigned i = 0; i < RING_BATCH; i++, next++) {
			uint64_t *object = adapter_receive(ring->tokens[next % RING_SLOTS]);

			if (unlikely(!object))
				allocation_failed();
			if (unlikely(*object != next))
				errx(EXIT_FAILURE, "an object changed while it was handed on");
			adapter_free(object);
		}
		store_release(&ring->room, next + RING_SLOTS);
		worker_count(worker, RING_BATCH);
	}
}

static void loop_handoff(struct worker *worker)
{
	adapter_join(worker->index);
	if (worker->index == 0) {
		ring_produce(worker);
		/* What it offered dies with it, so it stays until the consumer is done. */
		while (!load_acquire(&ring->closed))
			sleep_for(100 * MICROSECOND);
	} else {
		ring_consume(worker);
		store_release(&ring->closed, true);
	}
}

/* Both sides count each object, and both CPUs count as busy, so the result is the time from one
 * object to the next. */
static double run_handoff(const struct workload *workload)
{
	ring = pages_new(sizeof(*ring), MAP_SHARED);
	return run_crew(workload, ADAPTER_SHARED ? CREW_PROCESSES : CREW_THREADS);
}

/* Allocation alone, once, in a heap that has never been used. */
static double run_cold(const struct workload *workload)
{
	(void)workload;
	cpus_pin(0);
	adapter_join(0);

	int64_t start = clock_now();
	for (unsigned i = 0; i < COLD_OBJECTS; i++)
		stamped(adapter_alloc(OBJECT_SIZE), i);
	return (double)(clock_now() - start) / COLD_OBJECTS;
}

struct trace {
	const struct trace_event *events;
	size_t event_count;
	void **objects; /* by slot */
};

static struct trace trace_load(void)
{
	AUTO_CLOSE int fd = open(trace_path, O_RDONLY | O_CLOEXEC);
	struct stat status;

	if (fd < 0 || fstat(fd, &status) < 0)
		err(EXIT_FAILURE, "cannot open %s, which bench/run records", trace_path);
	size_t size = (size_t)status.st_size;
	if (size == 0 || size % sizeof(struct trace_event))
		errx(EXIT_FAILURE, "%s is not a trace: it is empty or cut short", trace_path);
	struct trace trace = {
		.events = mmap(NULL, size, PROT_READ, MAP_PRIVATE | MAP_POPULATE, fd, 0),
		.event_count = size / sizeof(struct trace_event),
	};
	if (trace.events == MAP_FAILED)
		err(EXIT_FAILURE, "cannot map %s", trace_path);

	bool *live = pages_new(TRACE_MAX_SLOTS, MAP_PRIVATE);
	uint32_t last_slot = 0;
	for (size_t i = 0; i < trace.event_count; i++) {
		struct trace_event event = trace.events[i];

		if (event.slot >= TRACE_MAX_SLOTS || live[event.slot] == (event.size != 0))
			errx(EXIT_FAILURE, "%s is not a trace: event %zu is wrong", trace_path, i);
		live[event.slot] = event.size != 0;
		last_slot = MAX(last_slot, event.slot);
	}
	if (memchr(live, true, TRACE_MAX_SLOTS))
		errx(EXIT_FAILURE, "%s is cut short: some objects are never freed", trace_path);
	munmap(live, TRACE_MAX_SLOTS);
	trace.objects = pages_new((last_slot + 1) * sizeof(void *), MAP_PRIVATE);
	return trace;
}

static NOINLINE void trace_replay(struct trace trace)
{
	for (size_t i = 0; i < trace.event_count; i++) {
		struct trace_event event = trace.events[i];

		if (event.size)
			trace.objects[event.slot] =
				stamped(adapter_alloc(MAX(event.size, sizeof(uint64_t))), i);
		else
			adapter_free(trace.objects[event.slot]);
	}
}

/* Only whole replays count, so that every allocator gets the same mix. The first warms up. */
static double run_trace(const struct workload *workload)
{
	struct trace trace = trace_load();
	uint64_t pairs = 0;
	int64_t elapsed;

	(void)workload;
	cpus_pin(0);
	adapter_join(0);
	trace_replay(trace);

	int64_t start = clock_now();
	do {
		trace_replay(trace);
		pairs += trace.event_count / 2;
		elapsed = clock_now() - start;
	} while (elapsed < duration);
	return (double)elapsed / (double)pairs;
}

static const struct workload workloads[] = {
	{ "one", true, 1, 1, loop_one, run_processes },
	{ "thousand", true, 1, BATCH, loop_thousand, run_processes },
	{ "random", true, 1, LIVE_OBJECTS, loop_random, run_processes },
	{ "mixed", ADAPTER_ANY_SIZE, 1, 0, loop_mixed, run_processes },
	{ "procs2", true, 2, 2 * LIVE_OBJECTS, loop_random, run_processes },
	{ "procs16", true, 16, 16 * LIVE_OBJECTS, loop_random, run_processes },
	{ "handoff", true, 2, RING_SLOTS, loop_handoff, run_handoff },
	{ "persistent", ADAPTER_SHARED, 1, LIVE_OBJECTS, loop_persistent, run_processes },
	{ "bulk", true, 1, BULK_OBJECTS, loop_bulk, run_processes },
	{ "cold", ADAPTER_GROWS, 1, COLD_OBJECTS, NULL, run_cold },
	{ "large", ADAPTER_ANY_SIZE, 1, 0, loop_large, run_processes },
	{ "trace", ADAPTER_ANY_SIZE, 1, 0, NULL, run_trace },
	{ "small", ADAPTER_ANY_SIZE, 1, 0, loop_small, run_processes },
	{ MEMORY_OF "small", ADAPTER_ANY_SIZE &&ADAPTER_SHARED, 1, 0, loop_small, run_memory },
	{ MEMORY_OF "mixed", ADAPTER_ANY_SIZE &&ADAPTER_SHARED, 1, 0, loop_mixed, run_memory },
};

static _Noreturn void usage(int status)
{
	fprintf(status ? stderr : stdout,
		"Usage: bench-%s [--duration MS] [--trace FILE] WORKLOAD\n"
		"Runs a workload (for 1000 ms) and prints the ns for one allocation and its free.\n"
		"--list names the workloads that this allocator can run.\n",
		ADAPTER_NAME);
	exit(status);
}

static _Noreturn void list_workloads(void)
{
	for (size_t i = 0; i < ARRAY_SIZE(workloads); i++)
		if (workloads[i].supported)
			puts(workloads[i].name);
	exit(EXIT_SUCCESS);
}

static int64_t duration_parse(const char *text)
{
	char *end;
	long milliseconds = strtol(text, &end, 10);

	if (*end || milliseconds < 1 || milliseconds > MAX_DURATION_MS)
		errx(2, "--duration takes 1 to %d milliseconds, not '%s'", MAX_DURATION_MS, text);
	return milliseconds * MILLISECOND;
}

static const struct workload *workload_find(const char *name)
{
	for (size_t i = 0; i < ARRAY_SIZE(workloads); i++)
		if (workloads[i].supported && strcmp(workloads[i].name, name) == 0)
			return &workloads[i];
	errx(2, "%s has no workload '%s'; see --list", ADAPTER_NAME, name);
}

int main(int argc, char **argv)
{
	static const struct option options[] = {
		{ "duration", required_argument, NULL, 'd' },
		{ "trace", required_argument, NULL, 't' },
		{ "list", no_argument, NULL, 'l' },
		{ "help", no_argument, NULL, 'h' },
		{ 0 },
	};

	for (int option; (option = getopt_long(argc, argv, "", options, NULL)) >= 0;) {
		if (option == 'd')
			duration = duration_parse(optarg);
		else if (option == 't')
			trace_path = optarg;
		else if (option == 'l')
			list_workloads();
		else
			usage(option == 'h' ? EXIT_SUCCESS : 2);
	}
	if (optind != argc - 1)
		usage(2);

	const struct workload *workload = workload_find(argv[optind]);
	cpus_claim();
	if (workload->loop == loop_small)
		adapter_ask_small_heap();
	adapter_create(workload->workers, workload->live_objects);

	double figure = workload->run(workload);

	if (workload->run == run_memory)
		result_print("memory", ADAPTER_NAME, workload->name + strlen(MEMORY_OF), figure);
	else
		result_print("speed", ADAPTER_NAME, workload->name, figure);
	return EXIT_SUCCESS;
}
