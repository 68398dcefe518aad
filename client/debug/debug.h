/* What a debugged cache adds to the slow paths. Such a cache has no CPU lists, so the fast paths
 * never serve it. Nothing here waits. */
#pragma once

#include "client/handle/object.h"

/* Returns -ENOMEM if this allocation is to fail on purpose. */
int debug_inject(struct slub_heap *heap, uint32_t cache, uint64_t size);
/* Tells the daemon that the process has survived its last injected failure. */
void debug_clear_failure(struct slub_heap *heap);

/* For an object that has just been obtained for `size` bytes, or for all of it if that is 0; and
 * for one whose word only this thread may write. False if it was damaged, and is now set aside. */
bool debug_acquire(struct slub_heap *heap, const struct shm_object *object, uint64_t size);
bool debug_release(struct slub_heap *heap, struct shm_object *object);

/* Reports a free that is refused with `error`, if the address is in a debugged cache. Returns
 * `error`. */
__attribute__((cold)) int debug_refuse_free(struct slub_heap *heap, const void *address, int error);

/* The unwinder's first use is not safe in a signal handler. Every client needs this, since a trace
 * or a debugged cache may come at any time. */
void track_prepare(void);

/* The process has an identity, and the heap its tables for debugging. Keeps errno. */
struct shm_track track_now(struct slub_heap *heap, bool with_stack);
