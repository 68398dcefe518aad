/* Recording who makes a call: the process, the thread, the time and the call stack. */
#pragma once

#include "client/heap.h"

/* The unwinder's first use is not safe in a signal handler. Every client needs this, since a trace
 * or a debugged cache may come at any time. */
void track_prepare(void);

/* The process has an identity, and the heap its tables for debugging. Keeps errno. */
struct shm_track track_now(struct slub_heap *heap, bool with_stack);
