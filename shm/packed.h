/* Packed slabs hold objects of many sizes, placed first-fit. Each word's side record is an extent:
 * the object's start and length within the slab.
 *
 * Theory: there is no free list. A word is in use if it is not FREE, and the free space is whatever
 * the extents of those words do not cover. So a free is the same single store as in other slabs,
 * and free neighbours merge by themselves.
 * Invariant: The extents of the words in use do not overlap.
 * Writers:   Only the slab's freezer writes an extent, and only that of a FREE word. It then
 *            releases the word with a new generation, so each generation still has one address.
 * Hints:     A slab's `gap` bounds the length that fits in it, or is 0 if unknown. A freezer stores
 *            a sentinel there before it reads the words, and replaces that by CAS, so it never
 *            overwrites the effect of a concurrent free. Each node of the partial set has such a
 *            bound, plus 1, for the slabs below it and for each alignment. A search passes by
 *            whatever is too short, so it reads at most 64 children at each level, besides the
 *            paths that frees have cleared.
 * Order:     A free clears the hints from its slab upward. A search that fails in a node stores the
 *            node's bound, reads the children again, and clears upward if one has gained room. All
 *            of that is sequentially consistent, so at least one of the two sees the other.
 * Crash:     An extent means nothing while its word is FREE. `gap` also counts the FREE words that
 *            it has taken into account, which shows the sweep a free that never cleared it. */
#pragma once

#include "shm/slab.h"

/* As slab_take_any(), for `request->size` bytes. */
bool packed_take_any(const struct slab_request *request, struct shm_object *object);

/* Does for slab `id` what a free has left undone, and keeps every hint that is right. That covers
 * the words that the daemon has set FREE. `slab` is the daemon's own descriptor. */
void packed_repair(const struct shm_view *view, uint32_t id, const struct shm_slab *slab);

/* Finds the word whose object starts at `offset` or, with `inside`, covers it. It returns a FREE
 * word only if no other matches. */
bool packed_find(const struct shm_view *view, const struct shm_slab *slab, uint64_t offset,
		 bool inside, uint32_t *index);

/* Returns false if two objects overlap, or one lies outside `slab`, the daemon's own descriptor. */
bool packed_is_sound(const struct shm_view *view, const struct shm_slab *slab);
