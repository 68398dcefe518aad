/* What a debugged cache adds to the slow paths: checks, traces and injected failures. Such a cache
 * has no CPU lists, so the fast paths never serve it. Nothing here waits. */
#pragma once

#include "client/handle/object.h"

/* Returns -ENOMEM if this allocation is to fail on purpose. */
int debug_inject(struct slub_heap *heap, uint32_t cache, uint64_t size);
/* Tells the daemon that the process has survived its last injected failure. */
void debug_clear_failure(struct slub_heap *heap);

/* debug_acquire() checks an object that was just allocated for `size` bytes, or for all if that is
 * 0. debug_release() checks one that is being freed, whose word only this thread may write. Both
 * return false if the object was damaged, and have then set it aside. */
bool debug_acquire(struct slub_heap *heap, const struct shm_object *object, uint64_t size);
bool debug_release(struct slub_heap *heap, struct shm_object *object);

/* Reports a free that is refused with `error`, if the address is in a debugged cache. Returns
 * `error`. */
__attribute__((cold)) int debug_refuse_free(struct slub_heap *heap, const void *address, int error);

/* Runs the unwinder once, because its first use is not safe in a signal handler. Every client needs
 * this, since a trace or a debugged cache may appear at any time. */
void track_prepare(void);

/* Describes the caller: process, thread, time and, if asked, call stack. The heap must have its
 * tables for debugging. Keeps errno. */
struct shm_track track_now(struct slub_heap *heap, bool with_stack);
