/* What the files of allocation share: the slow path, reserves and the checks of names. */
#pragma once

#include "client/connection/identity.h"
#include "shm/slab.h"

enum {
	ANY_NODE = -1,
};

struct alloc_request {
	struct slub_heap *heap;
	uint32_t cache;
	uint32_t serial; /* 0 for a general cache, which is never destroyed */
	uint64_t asked;	 /* the bytes that the caller wants; 0 for a named cache */
	uint64_t size;	 /* `size` and `align` matter only for large and packed objects */
	uint64_t align;
	unsigned flags;
	int node;
	bool continues; /* not the first object of a bulk call, so no failure is injected */
};

/* Gets an object for the process by any means, up to asking the daemon to grow the cache. */
int object_obtain(const struct alloc_request *request, struct shm_object *object);

/* Does slub_alloc() with an alignment and a node, and without the fast path. */
void *alloc_slow(slub_heap *heap, size_t size, unsigned flags, size_t align, int node);

/* Searches every slab of these arenas for a free object, whether it is marked or not. */
bool reserve_take(struct slab_request *request, const uint8_t *arenas, uint32_t arena_count,
		  struct shm_object *object);

/* Checks the name of an object or a channel, and points `bytes` at it for a request. */
int name_prepare(const slub_heap *heap, const char *name, ProtobufCBinaryData *bytes);

/* Returns 1 if the object has a name, 0 if not, or a negative errno. In the rare case that it needs
 * the daemon, it heeds SLUB_NOWAIT in `flags`. */
int object_is_named(slub_heap *heap, const struct shm_object *object, unsigned flags);
