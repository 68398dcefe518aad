/* A seeded generator (SplitMix64), whose whole state is one number. */
#pragma once

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

/* $TEST_SEED, or else `usual`. Printed, so that a failure can be repeated. */
static inline uint64_t random_seed(uint64_t usual)
{
	const char *chosen = getenv("TEST_SEED");
	uint64_t seed = chosen ? strtoull(chosen, NULL, 0) : usual;

	printf("TEST_SEED=%" PRIu64 "\n", seed);
	return seed;
}

static inline uint64_t random_next(uint64_t *state)
{
	uint64_t bits = *state += UINT64_C(0x9e3779b97f4a7c15);

	bits = (bits ^ (bits >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
	bits = (bits ^ (bits >> 27)) * UINT64_C(0x94d049bb133111eb);
	return bits ^ (bits >> 31);
}

/* `limit` is not 0. */
static inline uint64_t random_below(uint64_t *state, uint64_t limit)
{
	return random_next(state) % limit;
}

/* From 1 to 2^`max_shift`, spread over the orders of magnitude. */
static inline size_t random_size(uint64_t *state, unsigned max_shift)
{
	uint64_t shift = 1 + random_below(state, max_shift);

	return 1 + random_below(state, UINT64_C(1) << shift);
}
