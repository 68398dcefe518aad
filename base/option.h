/* What slubd and slubctl add to getopt_long(). */
#pragma once

#include <ctype.h>
#include <getopt.h>
#include <stdbool.h>

/* A format for the name of an option, the word that it swallowed, and the name again. */
#define OPTION_SWALLOWED                                                                    \
	"--%s needs a value, but '%.200s' looks like an option; if it is the value, write " \
	"--%s=VALUE"

/* Whether getopt_long() has just taken another option as a value, as it does in "--dir $UNSET
 * --size=1G". A value after '=' is always meant. Words such as "-", "-1" and the debug rule
 * "-,name" are no options. */
static inline bool option_swallowed_another(char *const *argv)
{
	return optarg && optarg == argv[optind - 1] && optarg[0] == '-' &&
	       (optarg[1] == '-' || isalpha((unsigned char)optarg[1]));
}
