/* slubctl's command line. Whatever it cannot use is an error. */
#pragma once

#include "base/failure.h"

#include <stdbool.h>
#include <stdio.h>

enum action {
	ACTION_REPORT,
	ACTION_CHECK,
	ACTION_SHRINK,
	ACTION_RESIZE,
	ACTION_HELP,
	ACTION_VERSION,
};

struct arguments {
	enum action action;
	const char *command;
	const char *socket; /* or NULL */
	int64_t timeout;    /* in nanoseconds; 0 for none */
	uint64_t size;
	bool json;
	bool release;
};

int arguments_parse(struct arguments *arguments, int argc, char **argv, struct failure *failure);
void arguments_print_help(FILE *out);
