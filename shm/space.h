/* A process's address space: where a heap belongs in it, mapping sparse files without backing them,
 * and naming the limit that refuses a mapping. */
#pragma once

#include "base/failure.h"

#include <stdbool.h>

/* The size of this process's address space, rounded up to a power of two. */
uint64_t space_size(void);

/* Chooses an address for `span` bytes of arenas, in an address space of `space` bytes. It is a
 * multiple of each power of two that divides `span`, up to 1 GiB. */
uint64_t space_choose_address(uint64_t span, uint64_t space, uint64_t random);

/* These reserve an inaccessible range, or return NULL and set errno. The first sets EADDRINUSE if
 * the process has room, but not there. */
void *space_reserve_at(uint64_t address, uint64_t size);
void *space_reserve(uint64_t size, uint64_t align);

/* Maps the file over a reserved range. `unused` is 0, or the offset of 64 KiB that nothing touches.
 * Returns 0 or a negative errno. */
int space_map(char *at, uint64_t size, int fd, uint64_t unused, bool read_only);

/* Says why mappings of `size` bytes in all failed with `error`, and returns the error to report.
 * The smallest heap would need `least`. */
int space_refuse_size(int error, uint64_t size, uint64_t least, struct failure *failure);
/* Says why a range that no view of the same heap occupies cannot be mapped. Returns -EADDRINUSE. */
int space_refuse_address(uint64_t address, uint64_t size, struct failure *failure);
