/* Packed slabs hold objects of many sizes, placed first-fit. Each word's side record is an extent:
 * the object's start and length within the slab.
 *
 * Theory: there is no free list. A word is in use if it is not FREE, and the free space is whatever
 * the extents of those words do not cover. So a free is the same single store as in other slabs,
 * and free neighbours merge by themselves.
 * Invariant: The extents of the words in use do not overlap.
 * Writers:   Only the slab's freezer writes an extent, and only that of a FREE word. It then
 *            releases the word with a new generation, so each generation still has one address.
 * Hint:      `gap` is the longest free range in granules plus 1, or 0 if unknown. A free clears it.
 *            A freezer stores a sentinel there before it reads the words, and replaces that by CAS,
 *            so it never overwrites the effect of a concurrent free.
 * Crash:     An extent means nothing while its word is FREE. The sweep clears the hint. */
#pragma once

#include "shm/slab.h"

/* As slab_take_any(), for `request->size` bytes. */
bool packed_take_any(const struct slab_request *request, struct shm_object *object);

/* Finds the word whose object starts at `offset` or, with `inside`, covers it. It returns a FREE
 * word only if no other matches. */
bool packed_find(const struct shm_view *view, const struct shm_slab *slab, uint64_t offset,
		 bool inside, uint32_t *index);

/* Returns false if two objects overlap, or one lies outside `slab`, the daemon's own descriptor. */
bool packed_is_sound(const struct shm_view *view, const struct shm_slab *slab);
