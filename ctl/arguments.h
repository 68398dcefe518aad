/* Parses slubctl's command line, and owns its options. A word it cannot use is an error. */
#pragma once

#include "base/failure.h"

#include <stdbool.h>
#include <stdio.h>

enum {
	EXIT_USAGE = 2,
	MAX_OPERANDS = 4,
};

/* Bad usage is returned as this positive status, and every other failure as a negative errno. */
#define fail_usage(failure, ...) fail(failure, EXIT_USAGE, __VA_ARGS__)

/* The help lists the options in this order. */
enum option_id {
	OPTION_SOCKET,
	OPTION_HOST,
	OPTION_TLS_CERT,
	OPTION_TLS_KEY,
	OPTION_TLS_CA,
	OPTION_JSON,
	OPTION_TIMEOUT,
	OPTION_HELP,
	OPTION_VERSION,
	/* The rest are only for the commands that list them. */
	OPTION_CACHE,
	OPTION_CLIENT,
	OPTION_OWNER,
	OPTION_PROGRAM,
	OPTION_LIMIT,
	OPTION_BY,
	OPTION_SORT,
	OPTION_DELAY,
	OPTION_COUNT,
	OPTION_ONCE,
	OPTION_FROM,
	OPTION_FULL,
	OPTION_COLOR,
	OPTION_NAME,
	OPTION_DRY_RUN,
	OPTION_INCLUDE_PUBLISHED,
	OPTION_ALIGN,
	OPTION_HWCACHE_ALIGN,
	OPTION_MERGE,
	OPTION_NO_MERGE,
	OPTION_DMA,
	OPTION_DEBUG,
	OPTION_RELEASE,
	OPTION_BATCHCOUNT,
	OPTION_MIN_PARTIAL,
	OPTION_STACKS,
	OPTION_OLDER,
	OPTION_UNREACHABLE,
	OPTION_STRICT,
	OPTION_SINCE,
	OPTION_OFFSET,
	OPTION_REF,
	OPTION_END,
};

struct session;

/* A command checks all its arguments before it asks the daemon anything. It returns 0, or
 * EXIT_FAILURE if its output says what is wrong. Otherwise it describes `failure`, and returns
 * EXIT_USAGE or a negative errno. */
typedef int command_function(struct session *session, struct failure *failure);

struct command {
	const char *name;     /* one word or two */
	const char *operands; /* a word for each, in brackets if it may be left out */
	command_function *run;
	uint64_t options; /* the OPTION() bits of those it takes besides the common ones */
	const char *help;
};

struct arguments {
	const struct command *command;		/* NULL with --help or --version */
	const char *operands[MAX_OPERANDS + 1]; /* NULL after the last */
	const char *options[OPTION_END];	/* NULL if not given, "" if it takes no value */
};

/* Each of these returns 0 or EXIT_USAGE. `commands` ends with a row that has no name. */
int arguments_parse(struct arguments *arguments, const struct command *commands, int argc,
		    char **argv, struct failure *failure);

/* These leave the result alone if the option was not given. `choices` ends with NULL. */
int option_number(const struct arguments *arguments, enum option_id id, uint64_t least,
		  uint64_t *number, struct failure *failure);
int option_seconds(const struct arguments *arguments, enum option_id id, int64_t *nanoseconds,
		   struct failure *failure);
int option_choice(const struct arguments *arguments, enum option_id id, const char *const *choices,
		  unsigned *choice, struct failure *failure);
/* Refuses more than one of the options whose bits are set. */
int options_exclude(const struct arguments *arguments, uint64_t set, struct failure *failure);

/* `taker` is the command or the option that takes the value, for the error message. */
int argument_number(const char *taker, const char *text, uint64_t least, uint64_t *number,
		    struct failure *failure);
int argument_size(const char *taker, const char *text, uint64_t *bytes, struct failure *failure);

/* Turns a name as it is printed, with \xNN, into its bytes. Returns whether the two differ. */
bool argument_unescape(char *text);

/* If the failure shows an argument that is in quotes, adds that these were not removed. */
void arguments_blame_quotes(const struct arguments *arguments, struct failure *failure);

void arguments_print_help(const struct command *commands);

#define OPTION(name) (UINT64_C(1) << OPTION_##name)
