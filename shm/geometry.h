/* Size classes and the shape of slabs. Pure arithmetic. */
#pragma once

#include "shm/limits.h"

#include <stdbool.h>

/* These values are stored in the ledger. */
enum size_classes {
	SIZE_CLASSES_FINE = 1,
	SIZE_CLASSES_KERNEL = 2,
	SIZE_CLASSES_PACKED = 3,
};

enum {
	GEOMETRY_MAX_CLASSES = 64,
	GEOMETRY_MAX_CLASS_SIZE = 256 << 10,
	GEOMETRY_MAX_PACKED_OBJECTS = 128, /* in a slab */
	GEOMETRY_LEAST_ALIGN = 8,
	GEOMETRY_USUAL_ALIGN = 16,
};

/* The alignment of an object for which none is asked. */
static inline uint64_t geometry_usual_align(uint64_t size)
{
	return size <= GEOMETRY_LEAST_ALIGN ? GEOMETRY_LEAST_ALIGN : GEOMETRY_USUAL_ALIGN;
}

/* The alignment that slub_alloc() guarantees for `size`. */
static inline uint64_t geometry_natural_align(uint64_t size)
{
	return MAX(geometry_usual_align(size),
		   is_power_of_two(size) && size <= SHM_PAGE_SIZE ? size : 0);
}

struct geometry_rules {
	uint32_t size_classes;
	uint32_t min_objects;
	uint32_t min_order;
	uint32_t max_order;
};

struct geometry {
	uint32_t pages;
	uint32_t objects;
};

/* Stores the sizes of the general caches, ascending, and returns their number. */
uint32_t geometry_classes(enum size_classes classes, uint32_t sizes[static GEOMETRY_MAX_CLASSES]);

/* Returns the shape of slab that a cache prefers. */
struct geometry geometry_of(const struct geometry_rules *rules, uint64_t stride);

/* Returns the one shape of slab that the packed class of `size` uses. */
struct geometry geometry_packed(uint64_t size);
/* Returns the smallest size that goes to the packed class of `size`. */
uint64_t geometry_packed_least(uint64_t size);

/* Returns the shape for when memory is short: the fewest pages that hold one object. */
struct geometry geometry_least(uint64_t stride);
