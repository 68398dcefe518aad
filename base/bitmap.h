/* Arrays of bits in 64-bit words. */
#pragma once

#include "base/macros.h"

#include <stdbool.h>

#define BITMAP_WORDS(bits) (((bits) + 63) / 64)

static inline bool bitmap_test(const uint64_t *bitmap, uint64_t bit)
{
	return bitmap[bit / 64] >> bit % 64 & 1;
}

static inline void bitmap_set(uint64_t *bitmap, uint64_t bit)
{
	bitmap[bit / 64] |= UINT64_C(1) << bit % 64;
}

/* The same for a bitmap that others may change at any moment. All are sequentially consistent. */

static inline bool bitmap_test_atomic(const uint64_t *bitmap, uint64_t bit)
{
	return load_ordered(&bitmap[bit / 64]) >> bit % 64 & 1;
}

static inline void bitmap_set_atomic(uint64_t *bitmap, uint64_t bit)
{
	fetch_or(&bitmap[bit / 64], UINT64_C(1) << bit % 64);
}

static inline void bitmap_clear_atomic(uint64_t *bitmap, uint64_t bit)
{
	fetch_and(&bitmap[bit / 64], ~(UINT64_C(1) << bit % 64));
}

/* Returns the first set bit from `bit` on, or `end`, which is a multiple of 64. */
static inline uint32_t bitmap_next(const uint64_t *bitmap, uint32_t bit, uint32_t end)
{
	for (; bit < end; bit = (bit | 63) + 1)
		if (bitmap[bit / 64] >> bit % 64)
			return bit + lowest_bit(bitmap[bit / 64] >> bit % 64);
	return end;
}

/* Runs the statement for each set bit of an array. */
/* NOLINTBEGIN(bugprone-macro-parentheses): `bit` is the name of a new variable. */
#define BITMAP_FOREACH(bit, array) \
	for (uint32_t bit = 0;     \
	     (bit = bitmap_next(array, bit, sizeof(array) * 8)) < sizeof(array) * 8; bit++)
/* NOLINTEND(bugprone-macro-parentheses) */
