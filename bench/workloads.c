/* The workloads, compiled once for each allocator. Every one stamps the first word of each object
 * that it gets, and yields the nanoseconds for one allocation and its free. */
#include "bench/adapters/adapter.h"
#include "bench/support/random.h"
#include "bench/support/rounds.h"
#include "bench/trace.h"

#include <fcntl.h>
#include <stdio.h>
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
	FRAME_OBJECTS = 32,
	FRAME_MIN_SIZE = 300 << 10,
	FRAME_MAX_SIZE = 8 << 20,
	GROW_STEP = 4096,
	GROW_STEPS = 65536, /* which makes 256 MiB */
};

struct workload {
	const char *name;
	bool supported;
	unsigned workers;
	unsigned live_objects; /* of OBJECT_SIZE, at most, for an allocator that must be told */
	void (*loop)(struct worker *worker);
	double (*once)(const struct workload *workload); /* in place of rounds of the loop */
};

static _Noreturn NOINLINE __attribute__((cold)) void allocation_failed(void)
{
	errx(EXIT_FAILURE, "cannot get an object: %s", adapter_last_error());
}

ALWAYS_INLINE void *stamped(void *object, uint64_t stamp)
{
	if (unlikely(!object))
		allocation_failed();
	*(uint64_t *)object = stamp;
	call_barrier(object);
	return object;
}

static void loop_one(struct worker *worker)
{
	adapter_join(worker->index);
	do {
		for (unsigned i = 0; i < BATCH; i++)
			object_free(stamped(object_alloc(OBJECT_SIZE), i));
	} while (worker_count(worker, BATCH));
}

static void loop_thousand(struct worker *worker)
{
	void *objects[BATCH];

	adapter_join(worker->index);
	do {
		for (unsigned i = 0; i < BATCH; i++)
			objects[i] = stamped(object_alloc(OBJECT_SIZE), i);
		for (unsigned i = 0; i < BATCH; i++)
			object_free(objects[i]);
	} while (worker_count(worker, BATCH));
}

enum replacement {
	REPLACE_PLAIN,
	REPLACE_MIXED,
	REPLACE_SMALL,
	REPLACE_FRAMES,
	REPLACE_PERSISTENT,
};

ALWAYS_INLINE unsigned replacement_count(enum replacement kind)
{
	if (kind == REPLACE_FRAMES)
		return FRAME_OBJECTS;
	return kind == REPLACE_SMALL ? SMALL_OBJECTS : LIVE_OBJECTS;
}

ALWAYS_INLINE size_t replacement_size(enum replacement kind, uint64_t *random)
{
	if (kind == REPLACE_MIXED)
		return MIXED_MIN_SIZE + random_below(random, MIXED_MAX_SIZE - MIXED_MIN_SIZE + 1);
	if (kind == REPLACE_SMALL)
		return SMALL_MIN_SIZE + random_below(random, SMALL_MAX_SIZE - SMALL_MIN_SIZE + 1);
	if (kind == REPLACE_FRAMES)
		return FRAME_MIN_SIZE + random_below(random, FRAME_MAX_SIZE - FRAME_MIN_SIZE + 1);
	return OBJECT_SIZE;
}

ALWAYS_INLINE void *replacement_alloc(enum replacement kind, uint64_t *random)
{
	if (kind == REPLACE_PERSISTENT)
		return adapter_alloc_persistent(OBJECT_SIZE);
	return object_alloc(replacement_size(kind, random));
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

			object_free(*slot);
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

static void loop_frames(struct worker *worker)
{
	replace_at_random(worker, REPLACE_FRAMES);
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

			object_free(object->address);
			live -= object->size;
			*object = objects[--count];
		}
		objects[count++] = (struct sized_object){ stamped(object_alloc(size), step), size };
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
			call_barrier(objects);
			for (unsigned i = 0; i < BULK_OBJECTS; i++)
				stamped(objects[i], i);
			adapter_free_bulk(objects, BULK_OBJECTS);
			call_barrier(objects);
		}
	} while (worker_count(worker, BULK_CALLS * BULK_OBJECTS));
}

/* The work of loop_bulk(), with a call for each object. */
static void loop_singles(struct worker *worker)
{
	void *objects[BULK_OBJECTS];

	adapter_join(worker->index);
	do {
		for (unsigned call = 0; call < BULK_CALLS; call++) {
			for (unsigned i = 0; i < BULK_OBJECTS; i++)
				objects[i] = stamped(object_alloc(OBJECT_SIZE), i);
			for (unsigned i = 0; i < BULK_OBJECTS; i++)
				object_free(objects[i]);
		}
	} while (worker_count(worker, BULK_CALLS * BULK_OBJECTS));
}

static void loop_large(struct worker *worker)
{
	adapter_join(worker->index);
	do {
		for (unsigned i = 0; i < LARGE_BATCH; i++)
			object_free(stamped(object_alloc(LARGE_SIZE), i));
	} while (worker_count(worker, LARGE_BATCH));
}

/* Each step stamps the part that it adds. Only whole buffers count. */
static void loop_grow(struct worker *worker)
{
	adapter_join(worker->index);
	for (uint64_t count = 0; worker_count(worker, count); count = GROW_STEPS) {
		char *buffer = NULL;

		for (size_t step = 0; step < GROW_STEPS; step++) {
			buffer = adapter_resize(buffer, (step + 1) * GROW_STEP);
			stamped(buffer ? buffer + step * GROW_STEP : NULL, step);
		}
		object_free(buffer);
	}
}

/* One producer and one consumer, who publish their positions once a batch. */
static struct ring {
	_Alignas(FALSE_SHARING_RANGE) uint64_t produced;
	_Alignas(FALSE_SHARING_RANGE) uint64_t room; /* the producer may go this far */
	_Alignas(FALSE_SHARING_RANGE) uint64_t tokens[RING_SLOTS];
} * ring;

/* Waits until the other side is at `wanted`, and reads its line only if `seen` is short of that. */
ALWAYS_INLINE void ring_await(const uint64_t *position, uint64_t *seen, uint64_t wanted)
{
	while (*seen < wanted)
		*seen = load_acquire(position);
}

static void ring_produce(struct worker *worker)
{
	uint64_t next = 0, room = RING_SLOTS;

	do {
		ring_await(&ring->room, &room, next + RING_BATCH);
		for (unsigned i = 0; i < RING_BATCH; i++, next++)
			ring->tokens[next % RING_SLOTS] =
				adapter_send(stamped(object_alloc(OBJECT_SIZE), next));
		store_release(&ring->produced, next);
	} while (worker_count(worker, RING_BATCH));
}

static void ring_consume(struct worker *worker)
{
	uint64_t next = 0, produced = 0;

	do {
		ring_await(&ring->produced, &produced, next + RING_BATCH);
		for (unsigned i = 0; i < RING_BATCH; i++, next++) {
			uint64_t *object = adapter_receive(ring->tokens[next % RING_SLOTS]);

			if (unlikely(!object))
				allocation_failed();
			if (unlikely(*object != next))
				errx(EXIT_FAILURE, "an object changed while it was handed on");
			object_free(object);
		}
		store_release(&ring->room, next + RING_SLOTS);
	} while (worker_count(worker, RING_BATCH));
}

/* Both sides count each object, and both CPUs count as busy, so the result is the time from one
 * object to the next. Each round leaves the ring empty. */
static void loop_handoff(struct worker *worker)
{
	adapter_join(worker->index);
	if (worker->index == 0)
		ring_produce(worker);
	else
		ring_consume(worker);
}

/* Allocation alone, once, in a heap that has never been used. */
static double run_cold(const struct workload *workload)
{
	(void)workload;
	cpus_pin(0);
	adapter_join(0);

	int64_t start = clock_now();
	for (unsigned i = 0; i < COLD_OBJECTS; i++)
		stamped(object_alloc(OBJECT_SIZE), i);
	return (double)(clock_now() - start) / COLD_OBJECTS;
}

struct trace {
	const struct trace_event *events;
	size_t event_count;
	void **objects; /* by slot */
};

static struct trace trace_load(void)
{
	const char *trace_path = BENCH_TRACE_PATH;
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
				stamped(object_alloc(MAX(event.size, sizeof(uint64_t))), i);
		else
			object_free(trace.objects[event.slot]);
	}
}

/* Only whole replays count, so that every allocator gets the same mix. */
static void loop_trace(struct worker *worker)
{
	struct trace trace = trace_load();

	adapter_join(worker->index);
	do
		trace_replay(trace);
	while (worker_count(worker, trace.event_count / 2));
}

enum {
	HANDS_ON = !ADAPTER_OWN_OBJECTS_ONLY,
	PERSISTS = ADAPTER_SHARED && !ADAPTER_OWN_OBJECTS_ONLY,
	TELLS_USAGE = ADAPTER_SHARED && ADAPTER_ANY_SIZE,
};

static const struct workload workloads[] = {
	{ "one", true, 1, 1, loop_one, NULL },
	{ "thousand", true, 1, BATCH, loop_thousand, NULL },
	{ "random", true, 1, LIVE_OBJECTS, loop_random, NULL },
	{ "mixed", ADAPTER_ANY_SIZE, 1, 0, loop_mixed, NULL },
	{ "procs2", true, 2, 2 * LIVE_OBJECTS, loop_random, NULL },
	{ "procs16", true, 16, 16 * LIVE_OBJECTS, loop_random, NULL },
	{ "handoff", HANDS_ON, 2, RING_SLOTS, loop_handoff, NULL },
	{ "persistent", PERSISTS, 1, LIVE_OBJECTS, loop_persistent, NULL },
	{ "bulk", true, 1, BULK_OBJECTS, loop_bulk, NULL },
	{ "singles", true, 1, BULK_OBJECTS, loop_singles, NULL },
	{ "cold", ADAPTER_GROWS, 1, COLD_OBJECTS, NULL, run_cold },
	{ "large", ADAPTER_ANY_SIZE, 1, 0, loop_large, NULL },
	{ "frames", ADAPTER_ANY_SIZE, 1, 0, loop_frames, NULL },
	{ "grow", ADAPTER_RESIZES, 1, 0, loop_grow, NULL },
	{ "trace", ADAPTER_ANY_SIZE, 1, 0, loop_trace, NULL },
	{ "small", ADAPTER_ANY_SIZE, 1, 0, loop_small, NULL },
	{ "memory-small", TELLS_USAGE, 1, 0, loop_small, run_memory },
	{ "memory-mixed", TELLS_USAGE, 1, 0, loop_mixed, run_memory },
};

/* bench/run reads these from the help. */
static const char *workload_names(void)
{
	static char names[512];
	char *end = names;

	for (size_t i = 0; i < ARRAY_SIZE(workloads); i++)
		if (workloads[i].supported)
			end = stpcpy(stpcpy(end, end == names ? "" : " "), workloads[i].name);
	return names;
}

static const struct workload *workload_find(const char *name)
{
	for (size_t i = 0; i < ARRAY_SIZE(workloads); i++)
		if (workloads[i].supported && strcmp(workloads[i].name, name) == 0)
			return &workloads[i];
	errx(2, "%s has no workload '%s'; see --help", ADAPTER_NAME, name);
}

int main(int argc, char **argv)
{
	const struct workload *workload = workload_find(rounds_parse(argc, argv, workload_names()));
	bool threads = workload->loop == loop_handoff && !ADAPTER_SHARED;

	cpus_claim();
	if (workload->loop == loop_small)
		adapter_ask_small_heap();
	adapter_create(workload->workers, workload->live_objects);
	ring = pages_new(sizeof(*ring), MAP_SHARED);
	if (workload->once)
		printf("%.6g\n", workload->once(workload));
	else
		rounds_run(threads ? CREW_THREADS : CREW_PROCESSES, workload->workers,
			   workload->loop);
	return EXIT_SUCCESS;
}
