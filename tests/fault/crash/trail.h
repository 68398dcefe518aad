/* The instructions of libslub that one call executes, and bringing another process to any of them.
 *
 * A stop inside a restartable sequence aborts it, so plain stepping only ever sees the slow paths.
 * While it records, the tracer therefore hides each sequence from the kernel. A replay hides
 * nothing: it stops outside the sequence, and lets the tracee run into a breakpoint inside it.
 *
 * Tracees are forks of the tracer, and call tracee_pause() before and after the call. */
#pragma once

#include "tests/fault/crash/library.h"

#include <sys/types.h>

enum {
	TRAIL_MAX_STEPS = 1 << 17,
};

/* An instruction that is about to run. */
struct step {
	uintptr_t address;
	const struct rseq_cs *sequence; /* or NULL */
	uint32_t pass;			/* how often this address came before */
	bool last_pass;
	bool commits;
	bool after_change; /* the control file differs from what it was a step earlier */
};

struct trail {
	size_t count;
	struct step steps[TRAIL_MAX_STEPS];
};

/* Steps the tracee from its first pause to its second. */
void trail_record(struct trail *trail, pid_t tracee, const char *control_path);

/* Runs the tracee from its first pause to step `at`. False if it took another way, as after a
 * preemption, and is at its second pause. */
bool trail_replay(const struct trail *trail, pid_t tracee, size_t at);

/* Whether the step is on either side of a change. With `all`, so is any other but those in the
 * middle passes of a loop. */
static inline bool trail_has_point(const struct trail *trail, size_t at, bool all)
{
	const struct step *step = &trail->steps[at];

	return !at || step->after_change || (at + 1 < trail->count && step[1].after_change) ||
	       (all && (step->pass < 2 || step->last_pass));
}
