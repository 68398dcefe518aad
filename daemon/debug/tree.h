/* Building JSON with json-c, so that a lack of memory anywhere makes the whole tree NULL. */
#pragma once

#include <json.h>
#include <stdbool.h>
#include <stdio.h>

/* These take `value`. If it or `*tree` is NULL, they release both and leave NULL. */
void tree_set(struct json_object **tree, const char *key, struct json_object *value);
void tree_append(struct json_object **tree, struct json_object *value);

void tree_set_number(struct json_object **tree, const char *key, uint64_t number);
/* The text may be any bytes. */
void tree_set_text(struct json_object **tree, const char *key, const char *text);

/* Writes it on one line and releases it. False without memory. */
bool tree_write(FILE *out, struct json_object *tree);
