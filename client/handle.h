/* The lists of a process's open caches and channels. The caller holds the list's mutex. Each change
 * is one store, so a child forked at any moment finds the list whole. */
#pragma once

#include "base/macros.h"

#include <assert.h>
#include <stdbool.h>

struct handle {
	struct handle *next;
	uint32_t index; /* of its slot */
	uint32_t serial;
};

/* It comes first in its owner: to valgrind, a block with only inner pointers to it may be lost. */
#define handle_owner(type, link)                                                      \
	({                                                                            \
		static_assert(!offsetof(type, handle), "the handle must come first"); \
		(type *)(link);                                                       \
	})

static inline void handle_link(struct handle **list, struct handle *handle)
{
	handle->next = *list;
	store_release(list, handle);
}

/* Returns whether it was the last one of its slot. */
static inline bool handle_unlink(struct handle **list, const struct handle *handle)
{
	bool was_last = true;

	while (*list) {
		if (*list == handle) {
			store_release(list, handle->next);
			continue;
		}
		was_last &= (*list)->index != handle->index;
		list = &(*list)->next;
	}
	return was_last;
}
