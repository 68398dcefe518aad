#include "bench/support/crew.h"

#include <err.h>
#include <string.h>
#include <sys/mman.h>

static void *worker_run(void *context)
{
	struct worker *worker = context;

	cpus_pin(worker->index);
	worker->loop(worker);
	return NULL;
}

static void worker_start(struct worker *worker, enum crew_kind kind)
{
	if (kind == CREW_THREADS) {
		int error = pthread_create(&worker->thread, NULL, worker_run, worker);
		if (error)
			errx(EXIT_FAILURE, "cannot start a thread: %s", strerror(error));
		return;
	}
	pid_t pid = process_fork();
	if (pid == 0) {
		worker_run(worker);
		_exit(EXIT_SUCCESS);
	}
	worker->pid = pid;
}

static bool crew_is_running(const struct crew *crew)
{
	bool running = true;

	for (unsigned i = 0; i < crew->count; i++) {
		if (crew->workers[i].pid)
			process_expect_alive(crew->workers[i].pid, "a worker");
		running &= load_acquire(&crew->workers[i].operations) > 0;
	}
	return running;
}

void crew_start(struct crew *crew, enum crew_kind kind, unsigned count,
		void (*loop)(struct worker *worker))
{
	crew->workers = pages_new(count * sizeof(struct worker), MAP_SHARED);
	crew->count = count;
	for (unsigned i = 0; i < count; i++) {
		crew->workers[i] = (struct worker){ .index = i, .loop = loop };
		worker_start(&crew->workers[i], kind);
	}
	while (!crew_is_running(crew))
		sleep_for(MILLISECOND);
}

void crew_stop(struct crew *crew)
{
	for (unsigned i = 0; i < crew->count; i++)
		store_relaxed(&crew->workers[i].stopping, true);
	for (unsigned i = 0; i < crew->count; i++) {
		if (crew->workers[i].pid)
			process_wait(crew->workers[i].pid, "a worker");
		else
			pthread_join(crew->workers[i].thread, NULL);
	}
	munmap(crew->workers, crew->count * sizeof(struct worker));
}

struct crew_sample crew_sample(const struct crew *crew)
{
	struct crew_sample sample = { .time = clock_now() };

	for (unsigned i = 0; i < crew->count; i++)
		sample.operations += load_relaxed(&crew->workers[i].operations);
	return sample;
}

double crew_time_since(const struct crew *crew, struct crew_sample start)
{
	struct crew_sample end = crew_sample(crew);

	if (end.operations == start.operations) {
		crew_is_running(crew);
		errx(EXIT_FAILURE, "no batch was finished in the time; try a longer duration");
	}
	return (double)(end.time - start.time) * MIN(crew->count, BENCH_CPUS) /
	       (double)(end.operations - start.operations);
}

double crew_time(const struct crew *crew, int64_t duration)
{
	sleep_for(duration / 4);
	struct crew_sample start = crew_sample(crew);
	sleep_for(duration);
	return crew_time_since(crew, start);
}
