/* A busy client: it allocates, hands on and frees stamped objects, and fails if one changes. */
#pragma once

#include "tests/support/client.h"

enum {
	CHURN_OBJECTS = 256,
};

struct churn {
	const struct slubd *slubd;
	uint64_t random;
	unsigned max_shift; /* objects have up to 2^max_shift bytes */
	pid_t pid;
	bool stop;
	uint64_t steps;
	struct {
		void *address;
		size_t size;
		uint64_t stamp;
	} objects[CHURN_OBJECTS];
};

/* In shared memory, so that a parent sees the steps. */
struct churn *churn_new(uint64_t seed, unsigned max_shift);

/* Works until `stop` is set, then frees its objects. */
void churn_run(struct churn *churn, slub_heap *heap);

/* The same in a child with a handle of its own; returns once that is at work. */
struct churn *churn_start(const struct slubd *slubd, uint64_t seed, unsigned max_shift);
void churn_finish(struct churn *churn);

/* Waits until it has made `steps` more. */
void churn_await(struct churn *churn, uint64_t steps);

/* Waits until the process or thread `id` sleeps in the kernel. */
void sleep_await(pid_t id);
