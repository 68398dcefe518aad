/* The three tables through which debugging reaches the daemon: faults, trace events and call
 * stacks. debug-layout.h has their format. */
#pragma once

#include "shm/view.h"

/* The queue in which faults are reported to the daemon.
 *
 * Theory: each slot has a writer word: 0, the holder that is filling it, or FAULT_COMPLETE.
 * Writers:   A reporter swaps the word from 0 to its holder, fills the slot, and releases
 *            FAULT_COMPLETE. The daemon copies a complete slot, and stores 0.
 * Crash:     The daemon clears a slot whose writer has died. */

#define FAULT_COMPLETE UINT32_MAX
#define FAULT_BY_DAEMON (UINT32_MAX - 1)

/* Posts a fault, or only counts a loss if every slot is full. It never waits, and is safe in a
 * signal handler. `reporter` is a client's holder or FAULT_BY_DAEMON. */
void fault_post(const struct shm_view *view, uint32_t reporter, const struct shm_fault *fault);

/* The ring of the latest events in traced caches. Nobody waits, so a slow reader misses events.
 *
 * Theory: each slot is a seqlock. A writer takes the next event number, zeroes the slot's number,
 * fills the slot, and stores its number there. A reader trusts its copy if the slot had the
 * expected number before and after. Only a writer that is stopped for a whole lap can garble an
 * event. */

void trace_add(const struct shm_view *view, const struct shm_trace_event *event);

/* Returns false if event `number` is not complete yet, never will be, or has been overwritten. */
bool trace_read(const struct shm_view *view, uint64_t number, struct shm_trace_event *event);

/* The tables of call stacks, and of the modules that their frames name. The tables outlive the
 * processes, so a report can show the stack of one that has ended.
 *
 * Theory: an entry is found by a hash of its contents, and is never removed. A writer claims a
 * vacant entry by swapping its hash from 0, copies the contents, and releases `ready`. Whoever
 * finds the hash without `ready` writes the same contents again, so nobody waits for a dead
 * writer. */

/* These return the entry's number, or 0 if the table is too full. Unused bytes must be zero. */
uint32_t site_intern(const struct shm_view *view, const struct shm_site *site);
uint32_t module_intern(const struct shm_view *view, const struct shm_module *module);

/* These accept any number and any contents: they clamp the copy's lengths and end its path. */
bool site_read(const struct shm_view *view, uint32_t number, struct shm_site *site);
bool module_read(const struct shm_view *view, uint32_t number, struct shm_module *module);
