#pragma once

#include "client/heap.h"

#include <protobuf-c/protobuf-c.h>

/* Checks the name of an object or a channel, and points `bytes` at it for a request. */
int name_prepare(const slub_heap *heap, const char *name, ProtobufCBinaryData *bytes);
