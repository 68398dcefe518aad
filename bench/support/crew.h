/* Pinned workers that run a loop and count their operations. The parent reads the counts and the
 * clock from outside, so that no loop holds a timer. */
#pragma once

#include "bench/support/process.h"

#include <pthread.h>
#include <stdbool.h>

enum {
	FALSE_SHARING_RANGE = 128, /* a cache line and the one that is prefetched with it */
};

enum worker_order {
	WORKER_WAIT,
	WORKER_RUN,
	WORKER_STOP,
};

struct worker {
	_Alignas(FALSE_SHARING_RANGE) uint64_t operations;
	enum worker_order order;
	unsigned index;
	void (*loop)(struct worker *worker);
	pid_t pid; /* 0 for a thread */
	pthread_t thread;
};

enum crew_kind {
	CREW_PROCESSES,
	CREW_THREADS,
};

struct crew {
	struct worker *workers;
	unsigned count;
};

struct crew_sample {
	int64_t time;
	uint64_t operations;
};

/* Returns whether the worker is to run, once that is decided. */
bool worker_await_order(struct worker *worker);

/* A loop calls this after each batch, and ends when it returns false. */
static inline bool worker_count(struct worker *worker, uint64_t operations)
{
	store_release(&worker->operations, worker->operations + operations);
	return likely(load_relaxed(&worker->order) == WORKER_RUN) || worker_await_order(worker);
}

/* Each worker in turn gets as far as its first batch, undisturbed; then all run. */
void crew_start(struct crew *crew, enum crew_kind kind, unsigned count,
		void (*loop)(struct worker *worker));
void crew_stop(struct crew *crew);

struct crew_sample crew_sample(const struct crew *crew);
/* Nanoseconds for one operation of one worker on a CPU of its own, from `start` until now. */
double crew_time_since(const struct crew *crew, struct crew_sample start);
/* The same over `duration`, after a quarter of that to warm up. */
double crew_time(const struct crew *crew, int64_t duration);
