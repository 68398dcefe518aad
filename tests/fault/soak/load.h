/* One thread's mixed load. Every object is claimed on the board and stamped while it is held. */
#pragma once

#include "tests/fault/soak/jobs.h"
#include "tests/fault/soak/maps.h"
#include "tests/fault/soak/post.h"

enum {
	HANDS = 48,
	LASTING_CACHES = 8,
};

struct hand {
	void *object;
	size_t size;
	uint64_t stamp;
	unsigned cache; /* 1 + its index in `caches`, or 0 */
};

/* The caller zeroes it and fills the first part. */
struct load {
	slub_heap *heap;
	uint32_t life;
	unsigned seat;
	unsigned thread;
	uint64_t random;
	bool immortal;
	slub_heap *(*connect)(void); /* for the one thread that has a crowd */

	slub_cache *caches[LASTING_CACHES];
	slub_sheaf *sheaves[LASTING_CACHES];
	bool has_counted;
	struct hand hands[HANDS];
	slub_channel *inbox;
	const struct job *jobs[JOBS_IN_HAND]; /* that it has claimed */
	struct reading readings[READINGS];
	struct reading crowd[CROWD]; /* each is a client of its own */
};

void load_step(struct load *load);

/* Verifies and frees what the thread holds. */
void load_finish(struct load *load);

/* Verifies and frees the keepsakes of `load`'s seat and thread. */
void load_drop_keepsakes(struct load *load);

/* Destroys the caches whose slabs no shrink releases. No client may be at work. */
void load_drop_pinned_caches(slub_heap *heap);
