/* The library calls in which a client is killed or stopped, each with the state that leads it down
 * one path. They run in the victim. */
#pragma once

#include "tests/fault/crash/stock.h"

#define CACHE_NAME "crash"
#define GIFT_NAME "gift"
#define TINY_SIZE 8
#define STOCK_LIMIT (UINT64_C(4) * LARGE_SIZE) /* of each CPU, under a quota */
#define GIFT_STAMP UINT64_C(0x67696674)

/* In memory that the victim shares with the test. */
struct victim {
	struct stock stock;
	slub_owner owner;
	slub_owner survivor;
	size_t batch; /* of a refill; the survivor holds one, and a CPU list has room for two */
	size_t slab_objects;
	void *gift; /* the object that the call hands on, or takes away */
	slub_ref gift_ref;
	bool won; /* the gift, which the survivor may take first */
};

enum call_traits {
	IN_NAMED_CACHE = 1 << 0,
	WITHOUT_RSEQ = 1 << 1,
	COMMITS_SEQUENCE = 1 << 2,
	ASKS_DAEMON = 1 << 3,  /* so the way through it depends on when the reply comes */
	LEAVES_GIFT = 1 << 4,  /* which outlives the victim only once the call has taken effect */
	REMOVES_GIFT = 1 << 5, /* which outlives the victim only until then */
	PUBLISHES_GIFT = 1 << 6,
	/* The survivor makes the gift, and holds the rest of its slab, which is not the active one.
	 * So only a mark leads there. */
	GIFT_IN_FULL_SLAB = 1 << 7,
	DEBUGGED = 1 << 8, /* under --debug FZPU, which must report nothing */
	PACKED = 1 << 9,
	/* These two go with IN_NAMED_CACHE. */
	MERGED = 1 << 10,
	RESERVED_FOR_DMA = 1 << 11,
	UNDER_QUOTA = 1 << 12,
	/* The small objects' words lie beyond the first range, and the CPU list has one. */
	IN_SECOND_RANGE = 1 << 13,
	SAMPLED = 1 << 14,     /* other calls cover most of it, so it is never tried exhaustively */
	MOVES_BATCH = 1 << 15, /* one run of a sequence changes several words */
};

struct call {
	const char *name;
	/* Prepares, makes the call between two pauses, and checks its result. */
	void (*run)(struct victim *victim);
	unsigned traits;
};

/* The last has no name. */
extern const struct call calls[];
