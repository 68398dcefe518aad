/* Sorts numbers. */
#pragma once

#include "base/macros.h"

static inline int uint32_compare(const void *left, const void *right)
{
	return COMPARE(*(const uint32_t *)left, *(const uint32_t *)right);
}

/* Unlike qsort(), this accepts NULL for an empty array. */
static inline void uint32_sort(uint32_t *numbers, size_t count)
{
	if (count)
		qsort(numbers, count, sizeof(*numbers), uint32_compare);
}
