/* Scrambles a number, for hashes and for random numbers that follow from a seed. */
#pragma once

#include <stdint.h>

/* This is a bijection, and each bit of the result depends on every bit of `value`. */
static inline uint64_t mix64(uint64_t value)
{
	const uint64_t odd = UINT64_C(0x9e3779b97f4a7c15);

	for (int round = 0; round < 2; round++) {
		value = (value + 1) * odd;
		value ^= value >> 32;
	}
	return value;
}
