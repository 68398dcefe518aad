/* Any message of the model as JSON: one object, on one line, with the fields' own names. */
#pragma once

#include <protobuf-c/protobuf-c.h>
#include <stdbool.h>
#include <stdio.h>

/* `only` is NULL for every field, or a list of names that ends with NULL. False without memory. */
bool json_write(FILE *out, const ProtobufCMessage *message, const char *const *only);

/* The value of an unsigned or boolean field. */
uint64_t message_number(const ProtobufCMessage *message, const char *name);
