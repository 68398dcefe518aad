#include "bench/support/crew.h"

#include <err.h>
#include <sched.h>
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

/* The clock starts once all are awake, since a worker may wait for another, and waking is slow. */
bool worker_rest(struct worker *worker)
{
	worker->ended = clock_now();
	sem_post(&worker->resting);
	while (sem_wait(&worker->woken) < 0)
		continue;
	if (load_acquire(&worker->stopping))
		return false;
	__atomic_fetch_sub(worker->sleepers, 1, __ATOMIC_RELAXED);
	while (load_relaxed(worker->sleepers) && !load_acquire(&worker->stopping))
		sched_yield();
	worker->began = clock_now();
	return true;
}

static void crew_await_rest(const struct crew *crew, struct worker *worker)
{
	for (;;) {
		struct timespec until = clock_timespec(clock_now() + SECOND);

		if (sem_clockwait(&worker->resting, CLOCK_MONOTONIC, &until) == 0)
			return;
		for (unsigned i = 0; i < crew->count; i++)
			worker_expect_alive(&crew->workers[i]);
	}
}

static void crew_wake(struct crew *crew, uint64_t operations)
{
	*crew->sleepers = crew->count;
	for (struct worker *worker = crew->workers; worker < crew->workers + crew->count;
	     worker++) {
		worker->goal = worker->operations + operations;
		sem_post(&worker->woken);
	}
}

void crew_prepare(struct crew *crew, enum crew_kind kind, unsigned count,
		  void (*loop)(struct worker *worker))
{
	crew->workers = pages_new(count * sizeof(struct worker), MAP_SHARED);
	crew->sleepers = pages_new(sizeof(*crew->sleepers), MAP_SHARED);
	crew->count = count;
	for (unsigned i = 0; i < count; i++) {
		struct worker *worker = &crew->workers[i];

		*worker = (struct worker){ .sleepers = crew->sleepers, .index = i, .loop = loop };
		sem_init(&worker->resting, true, 0);
		sem_init(&worker->woken, true, 0);
		worker_start(worker, kind);
		crew_await_rest(crew, worker);
	}
}

/* From when the first of a CPU's workers began its round until the last had ended it. */
static int64_t crew_busy_time(const struct crew *crew, unsigned cpu)
{
	int64_t began = INT64_MAX, ended = 0;

	for (unsigned i = cpu; i < crew->count; i += BENCH_CPUS) {
		began = MIN(began, crew->workers[i].began);
		ended = MAX(ended, crew->workers[i].ended);
	}
	return ended - began;
}

double crew_round(struct crew *crew, uint64_t operations)
{
	uint64_t before = crew_sample(crew).operations;
	int64_t busy = 0;

	crew_wake(crew, operations);
	for (unsigned i = 0; i < crew->count; i++)
		crew_await_rest(crew, &crew->workers[i]);
	for (unsigned cpu = 0; cpu < MIN(crew->count, BENCH_CPUS); cpu++)
		busy += crew_busy_time(crew, cpu);
	return (double)busy / (double)(crew_sample(crew).operations - before);
}

void crew_start(struct crew *crew, enum crew_kind kind, unsigned count,
		void (*loop)(struct worker *worker))
{
	crew_prepare(crew, kind, count, loop);
	crew_wake(crew, INT64_MAX);
}

void crew_stop(struct crew *crew)
{
	for (struct worker *worker = crew->workers; worker < crew->workers + crew->count;
	     worker++) {
		store_release(&worker->stopping, true);
		store_relaxed(&worker->goal, 0);
		sem_post(&worker->woken);
	}
	for (unsigned i = 0; i < crew->count; i++) {
		if (crew->workers[i].pid)
			process_wait(crew->workers[i].pid, "a worker");
		else
			pthread_join(crew->workers[i].thread, NULL);
	}
	munmap(crew->sleepers, sizeof(*crew->sleepers));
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
