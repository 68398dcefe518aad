/* The page allocator of one arena. Its state is private, and derives from the ledger.
 *
 * It is a buddy system kept as a tree over a bitmap, rather than as free lists. Each node knows its
 * longest free run at each alignment, so blocks merge with no work, the lowest fit is found in
 * logarithmic time, and an extent may span neighbouring blocks. An alignment is a power of two of
 * pages, up to SHM_BLOCK_PAGES. */
#pragma once

#include "shm/limits.h"

#include <stdbool.h>

#define BUDDY_NONE UINT32_MAX

struct buddy {
	uint32_t pages;
	uint32_t free_pages;
	uint32_t leaves; /* a power of two, of 64 pages each */
	uint64_t *free_bits;
	struct buddy_node *nodes;
};

/* Allocates the tree for `pages` pages. A zeroed struct is a valid allocator without pages. */
int buddy_prepare(struct buddy *buddy, uint32_t pages);
/* Adds free pages, up to `pages` in all. */
void buddy_extend(struct buddy *buddy, uint32_t pages);
void buddy_deinit(struct buddy *buddy);

/* Returns the most pages that buddy_find_run() can find at this alignment. */
uint32_t buddy_longest(const struct buddy *buddy, uint32_t align);
/* Returns the lowest page at or after `from` that is a multiple of `align` and starts `count` free
 * pages, or BUDDY_NONE. */
uint32_t buddy_find_run(const struct buddy *buddy, uint32_t count, uint32_t align, uint32_t from);
/* Returns the first page at or after `page`, which must exist, that is not free. */
uint32_t buddy_run_end(const struct buddy *buddy, uint32_t page);

/* Returns whether all of the pages exist and are free. */
bool buddy_is_free(const struct buddy *buddy, uint32_t page, uint32_t count);
void buddy_take(struct buddy *buddy, uint32_t page, uint32_t count);
void buddy_give(struct buddy *buddy, uint32_t page, uint32_t count);

/* Counts the free blocks of each order, as /proc/buddyinfo does. */
void buddy_count(const struct buddy *buddy, uint64_t blocks[static SHM_MAX_ORDER + 1]);
