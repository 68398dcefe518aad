/* Handles of named caches.
 *
 * Theory: the fast path knows a cache only by its slot, so a destroyed cache's slot must not be
 * reused while a handle could reach it. A client sets the slot's bit in its own record, then checks
 * the cache's serial; the daemon clears the serial, and later looks at the live clients' bits.
 * Both are sequentially consistent, so one of them sees the other. A forked child does the same
 * for each handle that it inherited, before its fast paths open. */
#pragma once

#include "client/heap.h"
#include "proto/slub.pb-c.h"

Slubd__CacheId cache_id(const struct slub_cache *cache);
/* A request whose reply has no body. */
int cache_ask(const struct slub_cache *cache, const Slubd__Request *request);

/* For a new identity. */
void caches_reopen(struct slub_heap *heap);
/* Frees every handle, as the identity is about to end. */
void caches_forget(struct slub_heap *heap);
