/* The tables of call stacks and of the modules that they name. They outlive the processes, so a
 * report can name one that has gone.
 *
 * Theory: an entry is found by a hash of its contents, and is never removed. A writer claims a
 * vacant entry by swapping 0 for the hash, copies the contents, and releases `ready`. Whoever finds
 * the hash without `ready` writes the same contents again, so nobody waits for a stopped or dead
 * writer. */
#pragma once

#include "shm/view.h"

/* These return the entry's number, or 0 if the table is too full. Unused bytes must be zero. */
uint32_t site_intern(const struct shm_view *view, const struct shm_site *site);
uint32_t module_intern(const struct shm_view *view, const struct shm_module *module);

/* These accept any number, and make the copy's lengths and its path's end sound. */
bool site_read(const struct shm_view *view, uint32_t number, struct shm_site *site);
bool module_read(const struct shm_view *view, uint32_t number, struct shm_module *module);
