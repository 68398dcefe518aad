/* The objects that a client holds. Each bears a stamp of its own, so one that is handed out twice,
 * to this stock or to another, shows. */
#pragma once

#include "tests/support/client.h"

enum {
	SMALL_SIZE = 256,
	LARGE_SIZE = 16 << 10, /* above the largest of the kernel's size classes */
	STOCK_MAX_OBJECTS = 8192,
};

struct stock {
	slub_heap *heap;
	slub_cache *cache; /* of SMALL_SIZE, or NULL for the general one */
	uint64_t first_stamp;
	size_t count;
	void *objects[STOCK_MAX_OBJECTS];
};

/* The tests count on one object being able to take most of the heap. */
void skip_unless_one_node(void);

void stock_init(struct stock *stock, slub_heap *heap, slub_cache *cache);

/* Stamps and keeps an object of any size. */
void *stock_add(struct stock *stock, void *object);

/* These allocate small objects. The second goes on until ENOMEM or, with SLUB_NOWAIT, EAGAIN. */
void stock_grow(struct stock *stock, size_t count);
void stock_fill(struct stock *stock, unsigned flags);

/* Gives up the latest object without freeing it. */
void *stock_pop(struct stock *stock);

/* Frees all but the first `count`. */
void stock_trim(struct stock *stock, size_t count);

/* Frees all but the first `count` and the last `count`. */
void stock_keep_ends(struct stock *stock, size_t count);

uint64_t stock_bytes(const struct stock *stock);
void stock_assert_intact(const struct stock *stock);

/* Exactly `bytes` can be allocated beside the stock, each object once. Frees them again. */
void stock_assert_room(struct stock *stock, uint64_t bytes);
