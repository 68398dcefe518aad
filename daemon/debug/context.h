/* What the heap can add to a fault: the suspects that the object's own record does not name. Both
 * calls are for the event loop, and soon. They trust nothing in the fault. */
#pragma once

#include "daemon/heap/heap.h"
#include "daemon/heap/listing/listing.h"

/* The client or channel that had the object, unless that is the finder. Else LISTED_UNKNOWN. */
struct listed_holder fault_owner(const struct heap *heap, const struct shm_fault *fault);

struct origin {
	uint64_t offset; /* as from slub_offset_of(); 0 for none */
	struct shm_track allocated;
};

/* A long overflow damages the objects after its own, and one of those may be looked at first. This
 * finds the earlier object of the slab from whose end the damage runs on. */
struct origin fault_origin(const struct heap *heap, const struct shm_fault *fault);
