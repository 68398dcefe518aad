/* Packed slabs: objects of many sizes, placed first-fit. Each word of such a slab has an extent as
 * its side record.
 *
 * Theory: the free space is whatever no extent of a word that is not FREE covers. So a free is
 * the same one store as elsewhere, and joins neighbours without touching them.
 * Invariant: the extents of the words that are not FREE do not overlap.
 * Writers:   the slab's freezer, and only the extent of a FREE word. It then releases the word with
 *            a new generation, so that a generation still has one address (word.h).
 * Hint:      `gap` is one more than the longest free stretch, in granules, or 0 if that is unknown.
 *            A freezer marks it before it looks at the words and sets it by CAS; a free clears it.
 * Crash:     an extent without its word means nothing. The sweep clears the hint. */
#pragma once

#include "shm/slab.h"

/* As slab_take_any(), for `request->size` bytes. */
bool packed_take_any(const struct slab_request *request, struct shm_object *object);

/* Finds the word whose object starts at `offset`, or with `inside` covers it. One that is FREE will
 * do only if there is no other. */
bool packed_find(const struct shm_view *view, const struct shm_slab *slab, uint64_t offset,
		 bool inside, uint32_t *index);

/* For the daemon's descriptor of a slab. False if two objects overlap, or one is outside. */
bool packed_is_sound(const struct shm_view *view, const struct shm_slab *slab);
