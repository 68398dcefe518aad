/* Reads the options of slubd and slubctl, and owns the messages for those that are malformed. */
#pragma once

#include "base/failure.h"

#include <getopt.h>

enum {
	OPTION_OPERAND = 1, /* getopt_long() returns this for a word that is no option. */
	OPTION_FIRST = 256, /* This number and those above it are not letters. */
};

/* Calls getopt_long(), whose `letters` must start with ":" or "-:". Each option needs a `val` of
 * its own. Returns OPTION_FIRST + its index, OPTION_OPERAND, 0 at the end, or -EINVAL. */
int option_next(int argc, char **argv, const char *letters, const struct option *options,
		struct failure *failure);
