/* A line of text that is built piece by piece and passed by value. What does not fit is cut off. */
#pragma once

#include "base/macros.h"

struct line {
	char text[1024];
};

PRINTF_LIKE(2) void line_add(struct line *line, const char *format, ...);
/* Appends `item` to a list that is separated by commas. */
void line_add_item(struct line *line, const char *item);
