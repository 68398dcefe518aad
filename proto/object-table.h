/* Writes an ObjectTable as the rows of a list, for the daemon and slubctl. A list may have many
 * millions of rows, so what objects have in common is formatted only once for each page. */
#pragma once

#include "proto/slub.pb-c.h"

#include <stdbool.h>
#include <stdio.h>

/* A list is written a page at a time. */
struct object_list {
	FILE *out;
	bool json;
	uint64_t written; /* objects */
};

/* Tells whether a table from another process is fit to be written. */
bool object_table_is_valid(const Slubd__ObjectTable *table);

/* Writes the text's heading, or opens the JSON. `first` is the first page. */
void object_list_begin(const struct object_list *list, const Slubd__ObjectTable *first);
void object_list_add(struct object_list *list, const Slubd__ObjectTable *page);
/* Closes the JSON, without a line end. */
void object_list_end_json(const struct object_list *list, uint64_t next);
