/* Freed large objects, which stay ready for reuse while they are few and a small part of the heap.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct heap;
struct pool;

enum {
	READY_LARGE_OBJECTS = 32,
	READY_LARGE_PART = 8,
};

bool too_many_ready(const struct heap *heap, uint64_t objects, uint64_t bytes);
/* Retires them if they are too many. */
void ready_large_trim(struct heap *heap, const struct pool *pool);
