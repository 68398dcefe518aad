/* Tells a field of numbers from a field of self-relative links, for the scan in reach.h. A field is
 * one position in all the objects of a cache.
 *
 * Theory: read as a distance, a counter or an offset lands in some object of a dense heap, so to
 * follow them all would hide most leaks. A distance is trusted if it runs backwards, or if it lands
 * on an object's start or end and is not also an object's offset. The others are questionable, and
 * wait until everything else has been followed. They are then followed too, unless their field
 * shows all three signs of holding numbers:
 * - It has many distances, and none runs backwards.
 * - All of them are offsets of objects too, or else many are odd, as no pointer to a struct is.
 * - Three in four of the questionable ones explain nothing, since other links lead to the same
 *   objects. Fewer might be chance: in a large heap, true distances read as offsets too. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum {
	/* The last position stands for all later ones, which may be of many fields. */
	FIELD_POSITIONS = 64,
	FIELD_LEAST_DISTANCES = 32,
};

/* These count the values that lead to an object if they are read as distances. */
struct field {
	uint64_t distances;
	uint64_t backward;
	uint64_t odd;
	uint64_t offsets;
	uint64_t questionable;
	uint64_t needed; /* questionable ones that lead to an object that nothing else does */
};

static inline bool field_has_numbers(const struct field *field, uint64_t position)
{
	bool has_counters = position < FIELD_POSITIONS - 1 && 4 * field->odd >= field->distances;

	return field->distances >= FIELD_LEAST_DISTANCES && !field->backward &&
	       (field->offsets == field->distances || has_counters) &&
	       4 * field->needed <= field->questionable;
}
