/* What the reports leaks, sites and whatis share, and the forms of the first. */
#pragma once

#include "daemon/debug/symbols.h"
#include "daemon/heap/listing/leaks.h"
#include "daemon/report/report.h"

/* The part of the sorted groups that a report shows. */
struct leaks_shown {
	size_t groups;
	const struct stack *stacks; /* of the first */
	size_t stack_count;
};

void leaks_write_text(FILE *out, const struct leaks *leaks, const struct leaks_shown *shown);
/* NULL without memory. */
struct json_object *leaks_json(const struct report *report, const struct leaks_shown *shown);

/* As in "worker (pid 12)" or "loader (persistent)". */
void holder_write(FILE *out, const struct listed_holder *holder);
/* Adds the members kind, id, pid, command and any channel, as tree_set() does. */
void holder_set(struct json_object **tree, const struct listed_holder *holder);
/* As a string, since many readers round 64-bit numbers. */
void tree_set_hex(struct json_object **tree, const char *key, uint64_t number);
