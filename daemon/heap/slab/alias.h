/* Aliases: names for caches that share slabs. The cache behind one is the general cache with its
 * stride, or else one that is named after the stride and has no other use. */
#pragma once

#include "daemon/heap/heap.h"
#include "daemon/heap/store/ledger.h"

int aliases_load(struct heap *heap, struct failure *failure);

/* The record in a slot, or NULL. */
const struct ledger_alias *alias_at(const struct heap *heap, uint32_t slot);
uint32_t aliases_of(const struct heap *heap, uint32_t cache);

/* Whether a cache that is yet to be created should be an alias. `flags` are those asked for. */
bool alias_suits(const struct heap *heap, const struct ledger_cache *wanted, uint32_t flags);
int alias_create(struct heap *heap, const struct ledger_cache *wanted, struct heap_cache_id *id,
		 struct failure *failure);

/* Whether `id` is, or was, the only alias of a cache that goes with it. */
bool alias_is_last(const struct heap *heap, struct heap_cache_id id);
/* Accepts one that has gone, and an `id` that is no alias. */
void alias_destroy(struct heap *heap, struct heap_cache_id id);
