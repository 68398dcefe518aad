/* What a debugged cache adds to the slow paths. Such a cache has no CPU lists, so the fast paths
 * never serve it. Nothing here waits. */
#pragma once

#include "client/heap.h"
#include "shm/guard.h"

static inline uint32_t cache_debug(const struct slub_heap *heap, uint32_t cache)
{
	return load_acquire(&heap->view.caches[cache].debug);
}

struct guarded debug_describe(const struct slub_heap *heap, const struct shm_object *object);

/* Returns -ENOMEM if this allocation is to fail on purpose. */
int debug_inject(struct slub_heap *heap, uint32_t cache, uint64_t size);
/* The handle ends in an orderly way. */
void debug_forget_failure(struct slub_heap *heap);

/* For an object that has just been obtained for `size` bytes, or for all of it if that is 0; and
 * for one whose word only this thread may write. False if it was damaged, and is now set aside. */
bool debug_acquire(struct slub_heap *heap, const struct shm_object *object, uint64_t size);
bool debug_release(struct slub_heap *heap, struct shm_object *object);

/* Reports a free that is refused with `error`, if the address is in a debugged cache. Returns
 * `error`. */
__attribute__((cold)) int debug_refuse_free(struct slub_heap *heap, const void *address, int error);
