/* A reader process answers the daemon with these: the source lines of one address in a module. */
#pragma once

#include "shm/debug-layout.h"

#include <stdbool.h>
#include <stddef.h>

enum {
	SOURCE_MAX_DEPTH = 8,
	FRAME_TEXT_SIZE = 256,
};

struct source_line {
	char function[FRAME_TEXT_SIZE];
	char file[FRAME_TEXT_SIZE];
	uint32_t line;
};

/* The innermost function comes first. Each but the last is inlined into the next. */
struct source {
	uint32_t depth;
	struct source_line lines[SOURCE_MAX_DEPTH];
};

/* Returns how many bytes of the struct are in use. */
static inline size_t source_size(const struct source *source)
{
	return offsetof(struct source, lines) + source->depth * sizeof(source->lines[0]);
}
