#include "daemon/heap/memory/buddy.h"

#include "base/bitmap.h"

#include <errno.h>
#include <string.h>

enum {
	LEAF_ORDER = 6,
	LEAF_PAGES = 1 << LEAF_ORDER,
	ALIGNMENTS = 10,
};

static_assert(1 << (ALIGNMENTS - 1) == SHM_BLOCK_PAGES, "each alignment needs its summary");

/* Node 1 is the root, and node n has the children 2n and 2n + 1. Leaves are not stored, since their
 * bits say it all. */
struct buddy_node {
	uint32_t head; /* free pages at its start */
	uint32_t tail;
	uint32_t longest;
	/* Its longest run that starts at a multiple of 2^n is shorter than `longest` by this. */
	uint16_t shorter[ALIGNMENTS];
};

static uint32_t node_pages(const struct buddy *buddy, uint32_t node)
{
	return buddy->leaves * LEAF_PAGES >> log2_floor(node);
}

static uint32_t node_start(const struct buddy *buddy, uint32_t node)
{
	return (node - (UINT32_C(1) << log2_floor(node))) * node_pages(buddy, node);
}

/* Returns the highest node that starts right after the pages of `node`, or 0 at the end. */
static uint32_t node_after(uint32_t node)
{
	while (node % 2)
		node /= 2;
	return node ? node + 1 : 0;
}

/* Raises the longest run of each alignment to what the free pages from `start` to `end` offer. */
static void runs_note(uint32_t runs[static ALIGNMENTS], uint32_t start, uint32_t end)
{
	for (uint32_t order = 0; order < ALIGNMENTS; order++) {
		uint32_t mask = (UINT32_C(1) << order) - 1;
		uint32_t aligned = (start + mask) & ~mask;

		if (aligned >= end)
			return;
		runs[order] = MAX(runs[order], end - aligned);
	}
}

static struct buddy_node summary_make(uint32_t head, uint32_t tail,
				      const uint32_t runs[static ALIGNMENTS])
{
	struct buddy_node summary = { .head = head, .tail = tail, .longest = runs[0] };

	for (uint32_t order = 0; order < ALIGNMENTS; order++)
		summary.shorter[order] = (uint16_t)(runs[0] - runs[order]);
	return summary;
}

static uint32_t summary_longest(const struct buddy_node *summary, uint32_t order)
{
	return summary->longest - summary->shorter[order];
}

static struct buddy_node leaf_summary(uint64_t bits, uint32_t start)
{
	uint32_t runs[ALIGNMENTS] = { 0 };

	for (uint64_t firsts = bits & ~(bits << 1), lasts = bits & ~(bits >> 1); firsts;
	     firsts &= firsts - 1, lasts &= lasts - 1)
		runs_note(runs, start + lowest_bit(firsts), start + lowest_bit(lasts) + 1);
	return ~bits ? summary_make(lowest_bit(~bits), 63 - log2_floor(~bits), runs)
		     : summary_make(LEAF_PAGES, LEAF_PAGES, runs);
}

static struct buddy_node node_summary(const struct buddy *buddy, uint32_t node)
{
	return node < buddy->leaves ? buddy->nodes[node]
				    : leaf_summary(buddy->free_bits[node - buddy->leaves],
						   node_start(buddy, node));
}

static struct buddy_node children_summary(const struct buddy *buddy, uint32_t node)
{
	struct buddy_node low = node_summary(buddy, 2 * node);
	struct buddy_node high = node_summary(buddy, 2 * node + 1);
	uint32_t half = node_pages(buddy, node) / 2;
	uint32_t middle = node_start(buddy, node) + half;
	uint32_t runs[ALIGNMENTS];

	for (uint32_t order = 0; order < ALIGNMENTS; order++)
		runs[order] = MAX(summary_longest(&low, order), summary_longest(&high, order));
	runs_note(runs, middle - low.tail, middle + high.head);
	return summary_make(low.head + (low.head == half ? high.head : 0),
			    high.tail + (high.tail == half ? low.tail : 0), runs);
}

static void buddy_summarise(struct buddy *buddy, uint32_t first_leaf, uint32_t last_leaf)
{
	for (uint32_t first = (buddy->leaves + first_leaf) / 2,
		      last = (buddy->leaves + last_leaf) / 2;
	     first; first /= 2, last /= 2)
		for (uint32_t node = first; node <= last; node++)
			buddy->nodes[node] = children_summary(buddy, node);
}

/* Returns the bits of `leaf` that the range covers. */
static uint64_t range_bits(uint32_t leaf, uint32_t page, uint32_t count)
{
	uint32_t last = page + count - 1;
	uint64_t bits = UINT64_MAX;

	if (leaf == page / LEAF_PAGES)
		bits <<= page % LEAF_PAGES;
	if (leaf == last / LEAF_PAGES)
		bits &= UINT64_MAX >> (63 - last % LEAF_PAGES);
	return bits;
}

static void buddy_flip(struct buddy *buddy, uint32_t page, uint32_t count)
{
	uint32_t last_leaf = (page + count - 1) / LEAF_PAGES;

	for (uint32_t leaf = page / LEAF_PAGES; leaf <= last_leaf; leaf++)
		buddy->free_bits[leaf] ^= range_bits(leaf, page, count);
	buddy_summarise(buddy, page / LEAF_PAGES, last_leaf);
}

void buddy_take(struct buddy *buddy, uint32_t page, uint32_t count)
{
	buddy_flip(buddy, page, count);
	buddy->free_pages -= count;
}

void buddy_give(struct buddy *buddy, uint32_t page, uint32_t count)
{
	buddy_flip(buddy, page, count);
	buddy->free_pages += count;
}

bool buddy_is_free(const struct buddy *buddy, uint32_t page, uint32_t count)
{
	if (!count || page > buddy->pages || count > buddy->pages - page)
		return false;
	for (uint32_t leaf = page / LEAF_PAGES; leaf <= (page + count - 1) / LEAF_PAGES; leaf++)
		if (range_bits(leaf, page, count) & ~buddy->free_bits[leaf])
			return false;
	return true;
}

int buddy_prepare(struct buddy *buddy, uint32_t pages)
{
	uint32_t leaves = UINT32_C(1) << log2_ceil(div_round_up(pages, LEAF_PAGES));

	if (leaves > buddy->leaves) {
		struct buddy bigger = { buddy->pages, buddy->free_pages, leaves,
					calloc(leaves, sizeof(uint64_t)),
					calloc(leaves, sizeof(struct buddy_node)) };

		if (!bigger.free_bits || !bigger.nodes) {
			buddy_deinit(&bigger);
			return -ENOMEM;
		}
		if (buddy->leaves) {
			memcpy(bigger.free_bits, buddy->free_bits,
			       buddy->leaves * sizeof(uint64_t));
			buddy_summarise(&bigger, 0, buddy->leaves - 1);
		}
		buddy_deinit(buddy);
		*buddy = bigger;
	}
	return 0;
}

void buddy_extend(struct buddy *buddy, uint32_t pages)
{
	if (pages <= buddy->pages)
		return;
	buddy_give(buddy, buddy->pages, pages - buddy->pages);
	buddy->pages = pages;
}

void buddy_deinit(struct buddy *buddy)
{
	free(buddy->free_bits);
	free(buddy->nodes);
	*buddy = (struct buddy){ 0 };
}

uint32_t buddy_longest(const struct buddy *buddy, uint32_t align)
{
	struct buddy_node root = node_summary(buddy, 1);

	return summary_longest(&root, log2_floor(align));
}

uint32_t buddy_find_run(const struct buddy *buddy, uint32_t count, uint32_t align, uint32_t from)
{
	uint32_t first = (uint32_t)round_up(from, align); /* no lower page can be the answer */

	for (uint32_t node = 1; node;) {
		struct buddy_node summary = node_summary(buddy, node);
		uint32_t start = node_start(buddy, node);
		uint32_t end = start + node_pages(buddy, node);

		if (first + (uint64_t)count <= start + summary.head)
			return first;
		if (first >= end || summary_longest(&summary, log2_floor(align)) < count) {
			if (summary.tail < end - start)
				first = MAX(first, (uint32_t)round_up(end - summary.tail, align));
		} else if (node < buddy->leaves) {
			node *= 2;
			continue;
		} else {
			for (uint32_t page = MAX(start, first); page < end; page++) {
				if (!bitmap_test(buddy->free_bits, page))
					first = (uint32_t)round_up(page + 1, align);
				else if (page + 1 == first + count)
					return first;
			}
		}
		node = node_after(node);
	}
	return BUDDY_NONE;
}

uint32_t buddy_run_end(const struct buddy *buddy, uint32_t page)
{
	uint64_t used = ~buddy->free_bits[page / LEAF_PAGES] >> page % LEAF_PAGES;

	if (used)
		return page + lowest_bit(used);
	for (uint32_t node = buddy->leaves + page / LEAF_PAGES; (node = node_after(node));) {
		uint32_t head = node_summary(buddy, node).head;

		if (head < node_pages(buddy, node))
			return node_start(buddy, node) + head;
	}
	return buddy->pages;
}

/* `starts` has a bit at the start of each free block of `order`. Returns those of the next
 * order. */
static uint64_t blocks_merge(uint64_t starts, uint32_t order)
{
	static const uint64_t aligned[LEAF_ORDER] = {
		0x5555555555555555, 0x1111111111111111, 0x0101010101010101,
		0x0001000100010001, 0x0000000100000001, 0x0000000000000001,
	};

	return order < LEAF_ORDER ? starts & starts >> (1U << order) & aligned[order] : 0;
}

static void leaf_count(uint64_t starts, uint64_t *blocks)
{
	for (uint32_t order = 0; starts; order++) {
		uint64_t merged = blocks_merge(starts, order);

		blocks[order] +=
			(uint64_t)(__builtin_popcountll(starts) - 2 * __builtin_popcountll(merged));
		starts = merged;
	}
}

void buddy_count(const struct buddy *buddy, uint64_t blocks[static SHM_MAX_ORDER + 1])
{
	memset(blocks, 0, (SHM_MAX_ORDER + 1) * sizeof(*blocks));
	for (uint32_t node = 1; node;) {
		uint32_t pages = node_pages(buddy, node);
		uint32_t order = MIN(log2_floor(pages), SHM_MAX_ORDER);

		if (node >= buddy->leaves) {
			leaf_count(buddy->free_bits[node - buddy->leaves], blocks);
		} else if (buddy->nodes[node].longest == pages) {
			blocks[order] += pages >> order;
		} else if (buddy->nodes[node].longest) {
			node *= 2;
			continue;
		}
		node = node_after(node);
	}
}
