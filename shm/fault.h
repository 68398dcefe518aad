/* Faults on their way to the daemon. Posting one never waits, and is safe in a signal handler.
 *
 * Theory: a slot's writer word is 0, the holder that is filling it, or FAULT_COMPLETE.
 * Writers:   anyone swaps 0 for its own name, fills the slot, and releases FAULT_COMPLETE. The
 *            daemon copies a complete slot and stores 0.
 * Crash:     the daemon clears a slot whose writer has ended. */
#pragma once

#include "shm/view.h"

#define FAULT_COMPLETE UINT32_MAX
#define FAULT_BY_DAEMON (UINT32_MAX - 1)

/* `reporter` is a client's holder or FAULT_BY_DAEMON. With every slot full, it only counts a loss.
 */
void fault_post(const struct shm_view *view, uint32_t reporter, const struct shm_fault *fault);
