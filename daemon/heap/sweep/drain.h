/* Draining: setting FREE the words that CPUs hold, listed or stray. Only a sequence on that CPU may
 * write them, and no barrier can stop another process's sequence, so a thread goes to each CPU. */
#pragma once

#include "shm/view.h"

struct drain {
	const struct shm_view *view;
	uint32_t possible_cpus;
	struct drain_word *words;
	size_t count;
	size_t room;
	/* Of the last drain that had work: offline, outside the cpuset, or hogged past the
	 * deadline. */
	uint32_t unreachable_cpus;
};

/* What there is no room for waits for the next drain. */
void drain_add(struct drain *drain, uint32_t cpu, uint32_t index, uint32_t mark);
/* Leaves it empty. */
void drain_run(struct drain *drain);
