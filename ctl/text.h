/* Prints untrusted bytes, from a daemon or the command line. All such bytes go through here or the
 * writers of proto/, so that anything that could control a terminal is written as \xNN. */
#pragma once

#include "ctl/arguments.h"

enum {
	TEXT_MAX_WIDTH = 512,
};

/* This holds one line in the locale's encoding. */
struct text {
	char bytes[4 * TEXT_MAX_WIDTH + 1];
	int width; /* in a terminal's columns */
};

/* Escapes the text. If it is wider than `width` columns, cuts it and ends it with '~'. */
struct text text_fit(const char *untrusted, int width);
#define TEXT(untrusted) text_fit(untrusted, TEXT_MAX_WIDTH).bytes

/* Escapes the bytes, but keeps line feeds. Valid UTF-8 is printed as it is, in any locale. */
void text_print_lines(FILE *out, const char *bytes, size_t length);
/* Prints "slubctl: ", the failure and the advice on standard error. */
void text_complain(const struct failure *failure, const char *advice);

/* Decides by --color, $NO_COLOR, $TERM and whether standard output is a terminal. */
int text_wants_color(const struct arguments *arguments, bool *color, struct failure *failure);
