/* Writes any report's message as JSON, by the rules that slub.proto states. Strings are escaped
 * again, since slubctl does not trust the daemon. */
#pragma once

#include <protobuf-c/protobuf-c.h>
#include <stdio.h>

/* Writes one object, with no line end. `only` is NULL for every field, or a list of the names of
 * the fields to write, which ends with NULL. */
void json_write(FILE *out, const ProtobufCMessage *message, const char *const *only);
/* Works as json_write(), but leaves the object open, for the caller to add members and the "}". */
void json_begin(FILE *out, const ProtobufCMessage *message, const char *const *only);
/* Completes an object that has some members, with the fields from `first` on and the "}". */
void json_end(FILE *out, const ProtobufCMessage *message, const char *first);
void json_write_string(FILE *out, const char *text);
