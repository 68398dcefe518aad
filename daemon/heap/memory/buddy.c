#include "daemon/heap/memory/buddy.h"

#include "base/bitmap.h"

#include <errno.h>
#include <string.h>

enum {
	LEAF_ORDER = 6,
	LEAF_PAGES = 1 << LEAF_ORDER,
};

/* Node 1 is the root, and node n has the children 2n and 2n + 1. */
struct buddy_node {
	uint32_t head; /* free pages at its start */
	uint32_t tail;
	uint32_t longest;
	uint32_t orders; /* the order of its largest free block, plus 1; 0 for none */
};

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

static struct buddy_node leaf_summary(uint64_t bits)
{
	if (bits == UINT64_MAX)
		return (struct buddy_node){ LEAF_PAGES, LEAF_PAGES, LEAF_PAGES, LEAF_ORDER + 1 };

	struct buddy_node leaf = { .head = lowest_bit(~bits), .tail = 63 - log2_floor(~bits) };

	for (uint64_t runs = bits; runs; runs &= runs >> 1)
		leaf.longest++;
	for (uint64_t starts = bits; starts; leaf.orders++)
		starts = blocks_merge(starts, leaf.orders);
	return leaf;
}

static struct buddy_node pair_summary(const struct buddy_node pair[2], uint32_t half)
{
	uint32_t longest = MAX(MAX(pair[0].longest, pair[1].longest), pair[0].tail + pair[1].head);

	return (struct buddy_node){
		.head = pair[0].head + (pair[0].head == half ? pair[1].head : 0),
		.tail = pair[1].tail + (pair[1].tail == half ? pair[0].tail : 0),
		.longest = longest,
		.orders = MAX(pair[0].orders, pair[1].orders) + (longest == 2 * half),
	};
}

static void buddy_summarise(struct buddy *buddy, uint32_t first_leaf, uint32_t last_leaf)
{
	uint32_t first = buddy->leaves + first_leaf;
	uint32_t last = buddy->leaves + last_leaf;

	for (uint32_t node = first; node <= last; node++)
		buddy->nodes[node] = leaf_summary(buddy->free_bits[node - buddy->leaves]);
	for (uint32_t half = LEAF_PAGES; first > 1; half *= 2) {
		first /= 2;
		last /= 2;
		for (size_t node = first; node <= last; node++)
			buddy->nodes[node] = pair_summary(&buddy->nodes[2 * node], half);
	}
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
					calloc(2 * (size_t)leaves, sizeof(struct buddy_node)) };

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

uint32_t buddy_find_block(const struct buddy *buddy, uint32_t order)
{
	uint32_t node = 1;

	if (buddy->nodes[node].orders <= order)
		return BUDDY_NONE;
	while (node < buddy->leaves && log2_floor(node_pages(buddy, node)) > order)
		node = 2 * node + (buddy->nodes[2 * (size_t)node].orders <= order);
	if (order >= LEAF_ORDER)
		return node_start(buddy, node);

	uint64_t starts = buddy->free_bits[node - buddy->leaves];

	for (uint32_t merged = 0; merged < order; merged++)
		starts = blocks_merge(starts, merged);
	return node_start(buddy, node) + lowest_bit(starts);
}

static uint32_t run_find(const struct buddy *buddy, uint32_t count, uint32_t from)
{
	uint32_t run = 0; /* the free pages just before `node` */

	for (uint32_t node = 1; node;) {
		const struct buddy_node *summary = &buddy->nodes[node];
		uint32_t start = node_start(buddy, node);
		uint32_t pages = node_pages(buddy, node);

		if (start >= from && run + summary->head >= count)
			return start - run;
		if (start >= from && summary->longest < count) {
			run = summary->tail + (summary->tail == pages ? run : 0);
		} else if (start + pages > from && node < buddy->leaves) {
			node *= 2;
			continue;
		} else {
			for (uint32_t page = MAX(start, from); page < start + pages; page++) {
				run = bitmap_test(buddy->free_bits, page) ? run + 1 : 0;
				if (run == count)
					return page + 1 - count;
			}
		}
		node = node_after(node);
	}
	return BUDDY_NONE;
}

uint32_t buddy_find_run(const struct buddy *buddy, uint32_t count, uint32_t align, uint32_t from)
{
	uint32_t page;

	while ((page = run_find(buddy, count, from)) != BUDDY_NONE && page % align)
		from = (uint32_t)round_up(page, align);
	return page;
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

		if (buddy->nodes[node].longest == pages) {
			blocks[order] += pages >> order;
		} else if (node >= buddy->leaves) {
			leaf_count(buddy->free_bits[node - buddy->leaves], blocks);
		} else if (buddy->nodes[node].longest) {
			node *= 2;
			continue;
		}
		node = node_after(node);
	}
}
