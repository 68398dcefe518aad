/* The daemon's heap inside the test's own process, with no socket. Its event loop runs only when
 * the test says so, so nothing changes behind the test's back. */
#pragma once

#include "daemon/heap/state.h"
#include "shm/slab.h"
#include "tests/support/support.h"

/* A client, which is dead once its lock is closed. */
struct actor {
	struct heap *heap;
	uint32_t holder;
	uint32_t owner;
	int lock;
};

/* A heap of 64 MiB in small pages, with the kernel's geometry. */
struct heap_settings rig_settings(void);
/* The heap, and its actors, end with the test. */
struct heap *rig_start(struct heap_settings settings);
/* Ends a heap that has a backing directory, and opens it again. */
struct heap *rig_restart(struct heap *heap, struct heap_settings settings);
struct actor *actor_new(struct heap *heap);
void actor_die(struct actor *actor);

/* Runs the event loop until the job is done, and returns its error. */
int rig_run(struct heap *heap, struct heap_job *job);
/* One turn of the loop, for wait_until(). Always true. */
bool rig_turn(struct heap *heap);
/* Sweeps and checks, and asserts that the check finds nothing. */
void rig_sweep(struct heap *heap);
void rig_shrink(struct heap *heap);

/* Between these two, it is as if an audit never ended. None may be running at the first. */
void rig_forbid_audits(struct heap *heap);
void rig_allow_audits(struct heap *heap);

/* Counts the objects that are neither free nor on a CPU list, without a sweep. */
uint64_t rig_objects_out(const struct heap *heap);
/* Returns whether the client has been reclaimed. */
bool rig_has_forgotten(const struct heap *heap, uint32_t owner);

/* A canary is the word of an object that any scan of its slab frees, though no hint leads to it. */
uint64_t *canary_plant(const struct heap *heap, uint32_t index);
bool canary_lives(const uint64_t *canary);

struct heap_cache_id rig_cache(struct heap *heap, const char *name, uint64_t size);
/* Grants one slab on the first node, and returns its number. */
uint32_t rig_grow(struct heap *heap, struct heap_cache_id cache);
/* The cache's statistics after a sweep. */
Slubd__Cache rig_count(struct heap *heap, struct heap_cache_id cache);

/* A request for the direct path. */
struct slab_request actor_request(const struct actor *actor, struct heap_cache_id cache);
/* Takes an object from the partial set, and asserts that there is one. */
struct shm_object actor_take(const struct actor *actor, struct heap_cache_id cache);

bool slab_is_marked(const struct heap *heap, uint32_t id);
uint32_t slab_of(const struct heap *heap, struct shm_object object);
