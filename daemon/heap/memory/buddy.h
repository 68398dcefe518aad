/* The page allocator of one arena. Its state is private, and derives from the ledger.
 *
 * It is a buddy system kept as a tree over a bitmap, rather than as free lists. Each node knows its
 * largest free block and its longest free run, so blocks merge with no work, the lowest fit is
 * found in logarithmic time, and an extent may span neighbouring blocks. */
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

/* Makes room to extend it to `pages`. All zeros is an allocator of none. */
int buddy_prepare(struct buddy *buddy, uint32_t pages);
/* Adds free pages, up to `pages` in all. */
void buddy_extend(struct buddy *buddy, uint32_t pages);
void buddy_deinit(struct buddy *buddy);

/* The lowest free block of 2^order pages, which is aligned to its size. */
uint32_t buddy_find_block(const struct buddy *buddy, uint32_t order);
/* The lowest `count` free pages in a row at or after `from` that start at a multiple of `align`. */
uint32_t buddy_find_run(const struct buddy *buddy, uint32_t count, uint32_t align, uint32_t from);

/* Whether all of the pages exist and are free. */
bool buddy_is_free(const struct buddy *buddy, uint32_t page, uint32_t count);
void buddy_take(struct buddy *buddy, uint32_t page, uint32_t count);
void buddy_give(struct buddy *buddy, uint32_t page, uint32_t count);

/* The free blocks by order, as /proc/buddyinfo counts them. */
void buddy_count(const struct buddy *buddy, uint64_t blocks[static SHM_MAX_ORDER + 1]);
