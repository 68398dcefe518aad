/* Writes any report's message as JSON, by the rules that slub.proto states. Strings are escaped
 * again, since slubctl does not trust the daemon. */
#pragma once

#include <protobuf-c/protobuf-c.h>
#include <stdio.h>

/* Writes one object, with no line end. `only` is NULL for every field, or a list of the names of
 * the fields to write, which ends with NULL. */
void json_write(FILE *out, const ProtobufCMessage *message, const char *const *only);
