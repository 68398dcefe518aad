#pragma once

#include "client/heap.h"

#include <protobuf-c/protobuf-c.h>

/* Checks the name of an object or a channel, and points `bytes` at it for a request. */
int name_prepare(const slub_heap *heap, const char *name, ProtobufCBinaryData *bytes);

/* Returns 1 if the object has a name, 0 if not, or a negative errno. It rarely needs the daemon,
 * and then heeds SLUB_NOWAIT in `flags`. */
int object_is_named(slub_heap *heap, const struct shm_object *object, unsigned flags);
