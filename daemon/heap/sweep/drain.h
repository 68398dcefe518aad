/* Drains CPU lists: sets FREE the words whose holder is a CPU, whether or not its list has them.
 * Only a restartable sequence on that CPU may write such a word, and no barrier can stop another
 * process's sequence, so the drain starts a thread on each CPU. */
#pragma once

#include "shm/view.h"

struct drain {
	const struct shm_view *view;
	uint32_t possible_cpus;
	struct drain_word *words;
	size_t count;
	/* This counts the CPUs that were offline, outside the cpuset, or busy past the deadline, in
	 * the last drain that had work. */
	uint32_t unreachable_cpus;
};

/* Adds a word to the drain. If there is no room for it, it stays on its CPU until a later drain. */
void drain_add(struct drain *drain, uint32_t cpu, uint32_t index, uint32_t mark);
/* Drains the words that were added, and forgets them. */
void drain_run(struct drain *drain);
