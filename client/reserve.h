/* Allocating from a cache that has a reserve.
 *
 * Theory: such a cache has no CPU lists, so a free object is FREE in a slab, and only a freeze can
 * withhold it. A thread freezes one slab at a time, and the daemon keeps a slab's worth of extra
 * objects for each CPU and for SHM_RESERVE_STOPPED more threads. So within the reserve some slab
 * that is not frozen has a free object. A stopped thread may owe marks, so the search for it does
 * not go by them. */
#pragma once

#include "shm/slab.h"

/* Looks in every slab of these arenas. */
bool reserve_take(struct slab_request *request, const uint8_t *arenas, uint32_t arena_count,
		  struct shm_object *object);
