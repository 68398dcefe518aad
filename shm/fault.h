/* The queue in which faults are reported to the daemon.
 *
 * Theory: each slot has a writer word, which is 0, the holder that is filling it, or
 * FAULT_COMPLETE.
 * Writers:   A reporter swaps the word from 0 to its holder, fills the slot, and releases
 *            FAULT_COMPLETE. The daemon copies a complete slot, and stores 0.
 * Crash:     The daemon clears a slot whose writer has died. */
#pragma once

#include "shm/view.h"

#define FAULT_COMPLETE UINT32_MAX
#define FAULT_BY_DAEMON (UINT32_MAX - 1)

/* Posts a fault, or only counts a loss if every slot is full. It never waits, and is safe in a
 * signal handler. `reporter` is a client's holder or FAULT_BY_DAEMON. */
void fault_post(const struct shm_view *view, uint32_t reporter, const struct shm_fault *fault);
