/* What the text forms share. */
#pragma once

#include "base/escape.h"
#include "shm/limits.h"

#include <stdio.h>

struct column {
	char text[ESCAPED_SIZE(SHM_OBJECT_NAME_SIZE)];
};

/* A string of the model as exactly one column, for readers that split at spaces. */
struct column column_of(const char *name);

const char *plural(uint64_t count);

/* The last line of a page, if another follows. */
void cursor_write(FILE *out, uint64_t next);
