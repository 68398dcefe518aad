#include "base/option.h"

#include <ctype.h>
#include <errno.h>
#include <stdbool.h>

int option_next(int argc, char **argv, const char *letters, const struct option *options,
		struct failure *failure)
{
	int value = getopt_long(argc, argv, letters, options, NULL);
	bool refused = value == '?' || value == ':';
	const struct option *option = options;

	if (value < 0 || value == OPTION_OPERAND)
		return MAX(value, 0);
	while (option->name && option->val != (refused ? optopt : value))
		option++;
	if (!option->name)
		return optopt ? fail(failure, -EINVAL, "unknown option '-%c'", optopt)
			      : fail(failure, -EINVAL, "unknown option '%.200s'", argv[optind - 1]);
	if (refused)
		return fail(failure, -EINVAL, "--%s %s", option->name,
			    option->has_arg ? "needs a value" : "takes no value");
	/* In "--dir $UNSET --size=1G", getopt_long() takes the next option as the value. A value
	 * after '=' is always meant, and "-", "-1" and the debug rule "-,name" are not options. */
	if (optarg && optarg == argv[optind - 1] && optarg[0] == '-' &&
	    (optarg[1] == '-' || isalpha((unsigned char)optarg[1])))
		return fail(failure, -EINVAL,
			    "--%s needs a value, but '%.200s' looks like an option; if it is the "
			    "value, write --%s=VALUE",
			    option->name, optarg, option->name);
	return OPTION_FIRST + (int)(option - options);
}
