/* The one way by which bytes from a daemon or from the command line get to the output. Whatever
 * they are, they stay text: what could steer a terminal is written as \xNN. */
#pragma once

#include "ctl/arguments.h"

#include <json.h>

enum {
	TEXT_MAX_WIDTH = 512,
};

/* One line, in the locale's encoding. */
struct text {
	char bytes[4 * TEXT_MAX_WIDTH + 1];
	int width; /* in a terminal's columns */
};

/* Cuts it to at most `width` columns, with a '~' in the last. */
struct text text_fit(const char *untrusted, int width);
#define TEXT(untrusted) text_fit(untrusted, TEXT_MAX_WIDTH).bytes

/* Lets line feeds through, and UTF-8 in any locale. */
void text_print_lines(FILE *out, const char *bytes, size_t length);
/* Prints "slubctl: ", the failure and the advice on standard error. */
void text_complain(const struct failure *failure, const char *advice);

/* A JSON string, with its quotes. */
void text_print_quoted(FILE *out, const char *untrusted);
void text_print_json(FILE *out, json_object *value);

/* From --color, $NO_COLOR, $TERM and whether standard output is a terminal. */
int text_wants_color(const struct arguments *arguments, bool *color, struct failure *failure);
