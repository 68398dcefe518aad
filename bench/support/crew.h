/* Pinned workers that run a loop and count their operations. They run either freely, while the
 * parent reads the counts and the clock, or in rounds of a given count. No loop holds a timer. */
#pragma once

#include "bench/support/process.h"

#include <pthread.h>
#include <semaphore.h>
#include <stdbool.h>

enum {
	FALSE_SHARING_RANGE = 128, /* a cache line and the one that is prefetched with it */
};

struct worker {
	_Alignas(FALSE_SHARING_RANGE) uint64_t operations;
	uint64_t goal; /* it rests once it has done this many */
	bool stopping;
	sem_t resting, woken;
	unsigned *sleepers;   /* how many of its crew have yet to wake for this round */
	int64_t began, ended; /* its last round */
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
	unsigned *sleepers;
};

struct crew_sample {
	int64_t time;
	uint64_t operations;
};

/* Waits for the next round, and returns false if there is none. */
bool worker_rest(struct worker *worker);

/* A loop calls this after each batch, and ends when it returns false. */
static inline bool worker_count(struct worker *worker, uint64_t operations)
{
	uint64_t total = worker->operations + operations;

	store_release(&worker->operations, total);
	return likely(total < load_relaxed(&worker->goal)) || worker_rest(worker);
}

/* Each worker in turn gets as far as its first batch, undisturbed, and rests. */
void crew_prepare(struct crew *crew, enum crew_kind kind, unsigned count,
		  void (*loop)(struct worker *worker));
/* Each worker of a resting crew does at least `operations`. Returns the nanoseconds for one
 * operation of one worker on a CPU of its own. */
double crew_round(struct crew *crew, uint64_t operations);

/* Prepares a crew, and lets it run freely. */
void crew_start(struct crew *crew, enum crew_kind kind, unsigned count,
		void (*loop)(struct worker *worker));
void crew_stop(struct crew *crew);

struct crew_sample crew_sample(const struct crew *crew);
/* Nanoseconds for one operation of one worker on a CPU of its own, from `start` until now. */
double crew_time_since(const struct crew *crew, struct crew_sample start);
/* The same over `duration`, after a quarter of that to warm up. */
double crew_time(const struct crew *crew, int64_t duration);
