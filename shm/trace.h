/* The ring of the latest events in traced caches. Nobody waits: a slow reader misses events.
 *
 * Theory: a writer takes the next number, clears its slot's, fills the slot, and stores the number.
 * A reader believes a copy if the slot had that number before and after. Only a writer that stays
 * stopped for a whole turn of the ring can garble an event. */
#pragma once

#include "shm/view.h"

void trace_add(const struct shm_view *view, const struct shm_trace_event *event);

/* False if event `number` is not complete yet, never will be, or has been overwritten. */
bool trace_read(const struct shm_view *view, uint64_t number, struct shm_trace_event *event);
