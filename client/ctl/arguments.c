#include "client/ctl/arguments.h"

#include "base/clock.h"
#include "base/size.h"
#include "proto/socket-path.h"

#include <errno.h>
#include <getopt.h>
#include <string.h>

enum {
	DEFAULT_SECONDS = 30,
	MAX_SECONDS = 365 * 24 * 60 * 60,
};

static const struct command {
	const char *name;
	enum action action;
	const char *operands;
	const char *help;
} commands[] = {
	{ "slabinfo", ACTION_REPORT, "", "the caches, as in /proc/slabinfo" },
	{ "meminfo", ACTION_REPORT, "", "the heap's memory, in all and by node" },
	{ "buddyinfo", ACTION_REPORT, "", "free blocks by order, as in /proc/buddyinfo" },
	{ "clients", ACTION_REPORT, "", "each client and what it owns" },
	{ "check", ACTION_CHECK, "", "walk the whole heap and say what is damaged" },
	{ "shrink", ACTION_SHRINK, "[--release]", "empty the CPU lists and release empty slabs" },
	{ "resize", ACTION_RESIZE, "SIZE", "raise the heap's size, for example to 8G" },
};

enum {
	OPERAND = 1, /* getopt's number for what is not an option */
	FIRST_OPTION = 256,
	OPTION_SOCKET = FIRST_OPTION,
	OPTION_TIMEOUT,
	OPTION_JSON,
	OPTION_RELEASE,
	OPTION_HELP,
	OPTION_VERSION,
};

/* In the order of their numbers. */
static const struct option options[] = {
	{ "socket", required_argument, NULL, OPTION_SOCKET },
	{ "timeout", required_argument, NULL, OPTION_TIMEOUT },
	{ "json", no_argument, NULL, OPTION_JSON },
	{ "release", no_argument, NULL, OPTION_RELEASE },
	{ "help", no_argument, NULL, OPTION_HELP },
	{ "version", no_argument, NULL, OPTION_VERSION },
	{ 0 },
};

struct parser {
	struct arguments *arguments;
	bool given[ARRAY_SIZE(options)];
	bool has_size;
};

static int timeout_parse(const char *text, int64_t *timeout, struct failure *failure)
{
	char *end;
	double seconds = strtod(text, &end);

	if (!*text || *end || text[strspn(text, "0123456789.")] || seconds > MAX_SECONDS)
		return fail(
			failure, -EINVAL,
			"--timeout takes seconds, such as 10 or 0.5, up to a year, not '%.200s'",
			text);
	*timeout = seconds > 0 ? MAX((int64_t)(seconds * SECOND), 1) : 0;
	return 0;
}

static int parser_take_command(struct parser *parser, const char *name, struct failure *failure)
{
	for (size_t at = 0; at < ARRAY_SIZE(commands); at++) {
		if (strcmp(commands[at].name, name) == 0) {
			parser->arguments->command = commands[at].name;
			parser->arguments->action = commands[at].action;
			return 0;
		}
	}
	return fail(failure, -EINVAL, "unknown command '%.200s'", name);
}

static int parser_take_operand(struct parser *parser, const char *text, struct failure *failure)
{
	struct arguments *arguments = parser->arguments;

	if (!arguments->command)
		return parser_take_command(parser, text, failure);
	if (arguments->action != ACTION_RESIZE || parser->has_size)
		return fail(failure, -EINVAL, "unexpected argument '%.200s' after %s", text,
			    arguments->command);
	parser->has_size = true;

	int error = size_parse(text, &arguments->size);

	if (error)
		return fail(failure, error, "resize takes a size %s, not '%.200s'",
			    error == -ERANGE ? "below 2^63 bytes" : "such as 512M or 4G", text);
	return 0;
}

static int parser_take_option(struct parser *parser, int option, struct failure *failure)
{
	struct arguments *arguments = parser->arguments;
	int index = option - FIRST_OPTION;
	struct sockaddr_un address;

	if (parser->given[index])
		return fail(failure, -EINVAL, "--%s is given twice", options[index].name);
	parser->given[index] = true;
	switch (option) {
	case OPTION_SOCKET:
		arguments->socket = optarg;
		return socket_path_set(&address, optarg, failure);
	case OPTION_TIMEOUT:
		return timeout_parse(optarg, &arguments->timeout, failure);
	case OPTION_JSON:
		arguments->json = true;
		return 0;
	default:
		arguments->release = true;
		return 0;
	}
}

static int parser_finish(const struct parser *parser, struct failure *failure)
{
	const struct arguments *arguments = parser->arguments;

	if (!arguments->command)
		return fail(failure, -EINVAL, "a command is needed");
	if (arguments->action == ACTION_RESIZE && !parser->has_size)
		return fail(failure, -EINVAL, "resize needs a size");
	if (arguments->release && arguments->action != ACTION_SHRINK)
		return fail(failure, -EINVAL, "--release belongs to shrink, not to %s",
			    arguments->command);
	return 0;
}

static int fail_option(struct failure *failure, const char *argument)
{
	if (optopt >= FIRST_OPTION) {
		const struct option *option = &options[optopt - FIRST_OPTION];

		return fail(failure, -EINVAL, "--%s %s", option->name,
			    option->has_arg ? "needs a value" : "takes no value");
	}
	if (optopt)
		return fail(failure, -EINVAL, "unknown option '-%c'", optopt);
	return fail(failure, -EINVAL, "unknown option '%.200s'", argument);
}

int arguments_parse(struct arguments *arguments, int argc, char **argv, struct failure *failure)
{
	struct parser parser = { .arguments = arguments };
	int error = 0;
	int option;

	*arguments = (struct arguments){ .timeout = DEFAULT_SECONDS * SECOND };
	/* With "-", options may follow the command even under POSIXLY_CORRECT. */
	while (!error && (option = getopt_long(argc, argv, "-:", options, NULL)) >= 0) {
		if (option == OPTION_HELP || option == OPTION_VERSION) {
			arguments->action = option == OPTION_HELP ? ACTION_HELP : ACTION_VERSION;
			return 0;
		}
		if (option == OPERAND)
			error = parser_take_operand(&parser, optarg, failure);
		else if (option >= FIRST_OPTION)
			error = parser_take_option(&parser, option, failure);
		else
			error = fail_option(failure, argv[optind - 1]);
	}
	while (!error && optind < argc)
		error = parser_take_operand(&parser, argv[optind++], failure);
	return error ? error : parser_finish(&parser, failure);
}

void arguments_print_help(FILE *out)
{
	fputs("Usage: slubctl [OPTION]... COMMAND\n"
	      "Inspects and manages the heap of a running slubd.\n\nCommands:\n",
	      out);
	for (size_t at = 0; at < ARRAY_SIZE(commands); at++) {
		char usage[32];

		snprintf(usage, sizeof(usage), "%s %s", commands[at].name, commands[at].operands);
		fprintf(out, "  %-19s %s\n", usage, commands[at].help);
	}
	fprintf(out,
		"\nOptions, before or after the command:\n"
		"  --socket PATH       the daemon ($SLUB_SOCKET, else this user's, else the "
		"system's)\n"
		"  --json              print one JSON object\n"
		"  --timeout SECONDS   how long to wait for the daemon; 0 is for ever (%d)\n"
		"  --release           give hugetlb and --backing-dir pages back to the kernel "
		"too\n"
		"  --help              show this text and exit\n"
		"  --version           show the version and exit\n"
		"\nExit status: 0 for success, 1 for a failure or a damaged heap, 2 for bad "
		"usage.\n",
		DEFAULT_SECONDS);
}
