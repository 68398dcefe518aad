/* What lies at an offset, or what a ref stands for. It reads no object's contents. */
#pragma once

#include "daemon/heap/listing/listing.h"

enum whatis_place {
	WHATIS_OBJECT,
	WHATIS_PADDING,	  /* of an object: its red zones, or what rounds it up */
	WHATIS_SLAB,	  /* and in none of its objects */
	WHATIS_FREE_PAGE, /* in no slab */
	WHATIS_RELEASED,  /* a ref whose slab has gone */
};

/* The caller zeroes it, and fills in one of the first two. */
struct whatis {
	uint64_t ref;
	uint64_t offset; /* an address at the heap's usual place becomes its offset */
	uint32_t next_slab;

	enum whatis_place place;
	bool stale; /* the ref; the rest is then about its word's present object */
	uint32_t node;
	uint32_t slab;
	uint64_t slab_offset;
	uint64_t slab_size;
	/* The rest is for an object and its padding, but a slab has `object.cache` too. */
	uint32_t number;
	uint32_t generation;
	uint64_t usable; /* as asked for, where that is recorded */
	const char *state, *meaning;
	struct listed_object object;
	bool tracked;
	struct shm_track allocated, freed;
};

/* Works until about `deadline`. Returns -EINPROGRESS to be called again, and -ENOENT for what has
 * never been in this heap. */
int whatis_step(struct whatis *whatis, const struct registry *registry, int64_t deadline,
		struct failure *failure);
