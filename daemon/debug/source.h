/* Where in the source an address of a module lies: what the daemon asks of its reader process. */
#pragma once

#include "daemon/debug/symbols.h"

#include <stddef.h>

enum {
	SOURCE_MAX_DEPTH = 8,
};

struct source_line {
	char function[FRAME_TEXT_SIZE];
	char file[FRAME_TEXT_SIZE];
	uint32_t line;
};

/* The innermost function first; each but the last is inlined into the next. */
struct source {
	uint32_t depth;
	struct source_line lines[SOURCE_MAX_DEPTH];
};

/* The bytes of it that are in use. */
static inline size_t source_size(const struct source *source)
{
	return offsetof(struct source, lines) + source->depth * sizeof(source->lines[0]);
}
