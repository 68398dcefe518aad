/* The time from a client's SIGKILL until its objects are free. The victim leaves refs to a sample
 * of them, and the observer peeks at those: it only reads shared memory, and asks the daemon
 * nothing. Large objects are then free, but their reuse still waits for --quarantine. */
#include "bench/measure/measure.h"

#include <errno.h>
#include <sys/mman.h>

#define HEAP_SIZE GIB
#define PATIENCE (30 * SECOND)

enum {
	FULL_PERCENT = 90,
	SAMPLES = 1024,
};

struct victim {
	size_t count;
	size_t size;
	size_t ref_count;
	slub_ref refs[SAMPLES + 1];
};

/* The samples are evenly spread, and include the first object and the last. */
static void victim_prepare(slub_heap *heap, void *context)
{
	struct victim *victim = context;
	size_t step = div_round_up(victim->count, SAMPLES);

	for (size_t i = 0; i < victim->count; i++) {
		void *object = object_new(heap, victim->size);

		if (i % step && i != victim->count - 1)
			continue;
		slub_ref ref = slub_ref_of(heap, object);
		if (!ref)
			library_failed("slub_ref_of");
		victim->refs[victim->ref_count++] = ref;
	}
}

static void victim_await_reclaim(slub_heap *heap, const struct victim *victim)
{
	int64_t deadline = clock_now() + PATIENCE;

	for (size_t i = 0; i < victim->ref_count; i++) {
		while (slub_peek(heap, victim->refs[i])) {
			if (clock_now() > deadline)
				errx(EXIT_FAILURE, "a killed client's objects did not come back");
			sleep_for(200 * MICROSECOND);
		}
		if (errno != ESTALE)
			library_failed("slub_peek");
	}
}

static void reclaim_run(const char *row, size_t size, unsigned victim_percent)
{
	struct victim *victim = pages_new(sizeof(*victim), MAP_SHARED);
	struct daemon daemon = { .size = "1G" };

	victim->size = size;
	victim->count = HEAP_SIZE * victim_percent / 100 / size;
	daemon_start(&daemon);
	pid_t pid = sleeper_start(&daemon, victim_prepare, victim);
	slub_heap *heap = daemon_connect(&daemon);
	objects_hold(heap, HEAP_SIZE * (FULL_PERCENT - victim_percent) / 100 / size, size);
	for (size_t i = 0; i < victim->ref_count; i++)
		if (!slub_peek(heap, victim->refs[i]))
			library_failed("slub_peek");
	daemon_settle(&daemon);

	int64_t start = clock_now();
	process_kill(pid);
	int64_t exited = clock_now();
	victim_await_reclaim(heap, victim);
	result_print("reclaim", row, "kill to free, ms", milliseconds(clock_now() - start));
	result_print("reclaim", row, "kill to exit, ms", milliseconds(exited - start));

	slub_disconnect(heap);
	daemon_kill(&daemon);
	munmap(victim, sizeof(*victim));
}

void measure_reclaim(void)
{
	reclaim_run("1% of the heap, in 64 B", OBJECT_SIZE, 1);
	reclaim_run("89% of the heap, in 64 B", OBJECT_SIZE, 89);
	reclaim_run("1% of the heap, in 1 MiB", MIB, 1);
	reclaim_run("89% of the heap, in 1 MiB", MIB, 89);
}
