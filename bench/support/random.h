/* A seeded generator cheap enough for a loop of a few nanoseconds: Knuth's 64-bit LCG. */
#pragma once

#include "base/macros.h"

ALWAYS_INLINE uint32_t random_below(uint64_t *state, uint32_t bound)
{
	*state = *state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
	return (uint32_t)((*state >> 32) * bound >> 32);
}
