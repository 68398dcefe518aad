/* The ring of the latest events in traced caches. Nobody waits, so a slow reader misses events.
 *
 * Theory: each slot is a seqlock. A writer takes the next event number, zeroes the slot's number,
 * fills the slot, and stores its number there. A reader trusts its copy if the slot had the
 * expected number before and after. Only a writer that is stopped for a whole lap can garble an
 * event. */
#pragma once

#include "shm/view.h"

void trace_add(const struct shm_view *view, const struct shm_trace_event *event);

/* Returns false if event `number` is not complete yet, never will be, or has been overwritten. */
bool trace_read(const struct shm_view *view, uint64_t number, struct shm_trace_event *event);
