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
	uint64_t size;	 /* these two matter only for a large or a packed object */
	uint64_t align;
	unsigned flags;
	int node;
	bool continues; /* a bulk call, which has had its chance of an injected failure */
};

/* The process then owns the object. */
int object_obtain(const struct alloc_request *request, struct shm_object *object);

/* slub_alloc() with every choice, and without its fast path. */
void *alloc_slow(slub_heap *heap, size_t size, unsigned flags, size_t align, int node);

/* Looks in every slab of these arenas. */
bool reserve_take(struct slab_request *request, const uint8_t *arenas, uint32_t arena_count,
		  struct shm_object *object);

/* Checks the name of an object or a channel, and points `bytes` at it for a request. */
int name_prepare(const slub_heap *heap, const char *name, ProtobufCBinaryData *bytes);

/* Returns 1 if the object has a name, 0 if not, or a negative errno. It rarely needs the daemon,
 * and then heeds SLUB_NOWAIT in `flags`. */
int object_is_named(slub_heap *heap, const struct shm_object *object, unsigned flags);
