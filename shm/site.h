/* The tables of call stacks, and of the modules that their frames name. The tables outlive the
 * processes, so a report can show the stack of one that has ended.
 *
 * Theory: an entry is found by a hash of its contents, and is never removed. A writer claims a
 * vacant entry by swapping its hash from 0, copies the contents, and releases `ready`. Whoever
 * finds the hash without `ready` writes the same contents again, so nobody waits for a dead
 * writer. */
#pragma once

#include "shm/view.h"

/* These return the entry's number, or 0 if the table is too full. Unused bytes must be zero. */
uint32_t site_intern(const struct shm_view *view, const struct shm_site *site);
uint32_t module_intern(const struct shm_view *view, const struct shm_module *module);

/* These accept any number and any contents: they clamp the copy's lengths and end its path. */
bool site_read(const struct shm_view *view, uint32_t number, struct shm_site *site);
bool module_read(const struct shm_view *view, uint32_t number, struct shm_module *module);
