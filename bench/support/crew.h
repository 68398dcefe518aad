/* Pinned workers that run a loop and count their operations. The parent reads the counts and the
 * clock from outside, so that no loop holds a timer. */
#pragma once

#include "bench/support/process.h"

#include <pthread.h>
#include <stdbool.h>

enum {
	FALSE_SHARING_RANGE = 128, /* a cache line and the one that is prefetched with it */
};

struct worker {
	_Alignas(FALSE_SHARING_RANGE) uint64_t operations;
	bool stopping;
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

/* A loop calls this after each batch, and ends when it returns false. */
static inline bool worker_count(struct worker *worker, uint64_t operations)
{
	store_release(&worker->operations, worker->operations + operations);
	return !load_relaxed(&worker->stopping);
}

/* Returns once every worker has counted a first batch. */
void crew_start(struct crew *crew, enum crew_kind kind, unsigned count,
		void (*loop)(struct worker *worker));
void crew_stop(struct crew *crew);

struct crew_sample crew_sample(const struct crew *crew);
/* Nanoseconds for one operation of one worker on a CPU of its own, from `start` until now. */
double crew_time_since(const struct crew *crew, struct crew_sample start);
/* The same over `duration`, after a quarter of that to warm up. */
double crew_time(const struct crew *crew, int64_t duration);
