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
