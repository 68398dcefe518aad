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

static void worker_expect_alive(const struct worker *worker)
{
	if (worker->pid)
		process_expect_alive(worker->pid, "a worker");
}

bool worker_await_order(struct worker *worker)
{
	while (load_relaxed(&worker->order) == WORKER_WAIT)
		sleep_for(MILLISECOND);
	return load_relaxed(&worker->order) == WORKER_RUN;
}

static void crew_order(struct crew *crew, enum worker_order order)
{
	for (unsigned i = 0; i < crew->count; i++)
		store_relaxed(&crew->workers[i].order, order);
}

void crew_start(struct crew *crew, enum crew_kind kind, unsigned count,
		void (*loop)(struct worker *worker))
{
	crew->workers = pages_new(count * sizeof(struct worker), MAP_SHARED);
	crew->count = count;
	for (unsigned i = 0; i < count; i++) {
		struct worker *worker = &crew->workers[i];

		*worker = (struct worker){ .order = WORKER_WAIT, .index = i, .loop = loop };
		worker_start(worker, kind);
		while (!load_acquire(&worker->operations)) {
			worker_expect_alive(worker);
			sleep_for(MILLISECOND);
		}
	}
	crew_order(crew, WORKER_RUN);
}

void crew_stop(struct crew *crew)
{
	crew_order(crew, WORKER_STOP);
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

	/* A worker that was preempted with a lock can stall all the others for a while. */
	while (end.operations == start.operations) {
		for (unsigned i = 0; i < crew->count; i++)
			worker_expect_alive(&crew->workers[i]);
		sleep_for(MILLISECOND);
		end = crew_sample(crew);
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
