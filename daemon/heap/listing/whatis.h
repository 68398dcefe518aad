/* Finds what lies at an offset, or what a ref stands for. It reads no object's contents. */
#pragma once

#include "daemon/heap/listing/listing.h"

/* The caller sets `model`, and the message's `ref` or `offset`, and zeroes the rest. An address at
 * the heap's usual place may stand for an offset. */
struct whatis {
	Slubd__Whatis message;
	struct model *model;
	uint32_t next_slab;
	struct shm_track allocated, freed; /* for the caller to make the object's actors from */
};

/* Works until about `deadline`. Returns -EINPROGRESS to be called again, and -ENOENT for what has
 * never been in this heap. */
int whatis_step(struct whatis *whatis, const struct registry *registry, int64_t deadline,
		struct failure *failure);
