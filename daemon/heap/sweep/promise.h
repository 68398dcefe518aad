/* For the check: what a slab owes to the kind of its cache, beyond being sound. */
#pragma once

#include <stdint.h>

struct heap;

/* The end of a sentence about granted slab `id`, or NULL if all is well. */
const char *slab_broken_promise(const struct heap *heap, uint32_t id);
