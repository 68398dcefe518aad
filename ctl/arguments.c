#include "ctl/arguments.h"

#include "base/clock.h"
#include "base/line.h"
#include "base/number.h"
#include "base/option.h"
#include "base/quote.h"
#include "base/size.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#define MAX_DURATION (SECOND * 365 * 24 * 60 * 60)

enum {
	FIRST_SPECIAL = OPTION_VERSION + 1, /* the first option that only some commands take */
	MAX_WORDS = 2 + MAX_OPERANDS + 1,   /* a command, its operands, and one too many */
};

static const struct option_spec {
	const char *name;
	const char *placeholder; /* NULL if it takes no value */
	const char *help;
	char letter;
} specs[OPTION_END] = {
	[OPTION_SOCKET] = { "socket", "PATH",
			    .help = "the daemon ($SLUB_SOCKET, else this user's, else the "
				    "system's)" },
	[OPTION_HOST] = { "host", "HOST:PORT",
			  .help = "a daemon on the network, at its --listen address" },
	[OPTION_TLS_CERT] = { "tls-cert", "FILE",
			      .help = "with --host: this client's certificate" },
	[OPTION_TLS_KEY] = { "tls-key", "FILE", .help = "its private key" },
	[OPTION_TLS_CA] = { "tls-ca", "FILE",
			    .help = "the authority that signed the daemon's certificate" },
	[OPTION_JSON] = { "json", .help = "print one JSON object" },
	[OPTION_TIMEOUT] = { "timeout", "SECONDS",
			     .help = "for each answer; 0 is for ever (until 30 s of silence)" },
	[OPTION_HELP] = { "help", .help = "show this text and exit" },
	[OPTION_VERSION] = { "version", .help = "show the version and exit" },
	[OPTION_CACHE] = { "cache", "NAME", .help = "only what is in this cache" },
	[OPTION_CLIENT] = { "client", "PID", .help = "only what this process owns" },
	[OPTION_OWNER] = { "owner", "OWNER", .help = "the same, for a client that has no PID" },
	[OPTION_PROGRAM] = { "program", "COMMAND", .help = "only what it made persistent" },
	[OPTION_LIMIT] = { "limit", "N",
			   .help = "at most N rows, slabs, or objects on a CPU's list" },
	[OPTION_BY] = { "by", "VIEW", .help = "client or cache (client)" },
	[OPTION_SORT] = { "sort", "KEY", .help = "bytes, growth, change, objects or name (bytes)" },
	[OPTION_DELAY] = { "delay", "SECONDS", "between refreshes (1), or two moments to compare",
			   'd' },
	[OPTION_COUNT] = { "count", "N", "print N tables as plain text; 0 is for ever", 'n' },
	[OPTION_ONCE] = { "once", .help = "the same as --count 1" },
	[OPTION_FROM] = { "from", "N", .help = "skip the first N slabs" },
	[OPTION_FULL] = { "full", .help = "draw each object, however many there are" },
	[OPTION_COLOR] = { "color", "WHEN", .help = "auto, always or never (auto)" },
	[OPTION_NAME] = { "name", .help = "it is a name, even if it looks like a ref" },
	[OPTION_DRY_RUN] = { "dry-run", .help = "only say what it would free" },
	[OPTION_INCLUDE_PUBLISHED] = { "include-published",
				       .help = "a filter frees objects with a name too" },
	[OPTION_ALIGN] = { "align", "SIZE", .help = "of each object; a power of two" },
	[OPTION_HWCACHE_ALIGN] = { "hwcache-align", .help = "align objects to cache lines" },
	[OPTION_MERGE] = { "merge", .help = "it may share slabs with other caches" },
	[OPTION_NO_MERGE] = { "no-merge", .help = "it may not, even if the daemon merges all" },
	[OPTION_DMA] = { "dma", .help = "its pages are locked, and never released" },
	[OPTION_DEBUG] = { "debug", "LETTERS", .help = "some of FZPUTA, as for slubd --debug" },
	[OPTION_RELEASE] = { "release", .help = "give hugetlb and --backing-dir pages back too" },
	[OPTION_BATCHCOUNT] = { "batchcount", "N", .help = "objects in a refill or a flush" },
	[OPTION_MIN_PARTIAL] = { "min-partial", "N", .help = "empty slabs that each node keeps" },
	[OPTION_STACKS] = { "stacks", .help = "whole call stacks, not only the caller" },
	[OPTION_OLDER] = { "older", "SECONDS", .help = "only objects of at least this age" },
	[OPTION_UNREACHABLE] = { "unreachable",
				 .help = "only persistent ones that no name leads to" },
	[OPTION_STRICT] = { "strict", .help = "follow only plain links into objects" },
	[OPTION_SINCE] = { "since", "FILE", .help = "the growth since leaks --json wrote it" },
	[OPTION_OFFSET] = { "offset", .help = "it is an offset or an address, even after 0x" },
	[OPTION_REF] = { "ref", .help = "it is a ref, even in decimal" },
};

/* Lists the commands that take the option. */
static struct line option_takers(const struct command *commands, enum option_id id)
{
	struct line takers = { "" };

	for (const struct command *command = commands; command->name; command++)
		if (command->options & bit64(id))
			line_add_item(&takers, command->name);
	return takers;
}

int argument_number(const char *taker, const char *text, uint64_t least, uint64_t *number,
		    struct failure *failure)
{
	if (number_parse(text, INT64_MAX, number) || *number < least)
		return fail_usage(failure,
				  "%s takes a whole number from %" PRIu64
				  " and below 2^63, not '%.200s'",
				  taker, least, text);
	return 0;
}

int argument_size(const char *taker, const char *text, uint64_t *bytes, struct failure *failure)
{
	int error = size_parse(text, bytes);

	if (error)
		return fail_usage(failure, "%s takes a size %s, not '%.200s'", taker,
				  error == -ERANGE ? "below 2^63 bytes" : "such as 192, 512M or 4G",
				  text);
	return 0;
}

bool argument_unescape(char *text)
{
	bool changed = false;

	for (char *at = text; (at = strstr(at, "\\x")); at++) {
		if (strspn(at + 2, "0123456789abcdef") < 2)
			continue;

		unsigned long byte = strtoul((char[]){ at[2], at[3], '\0' }, NULL, 16);

		/* No output escapes these bytes, so the sequence is a literal part of the name. */
		if (!byte || (byte > ' ' && byte <= '~' && byte != '\\'))
			continue;
		*at = (char)byte;
		memmove(at + 1, at + 4, strlen(at + 4) + 1);
		changed = true;
	}
	return changed;
}

int option_number(const struct arguments *arguments, enum option_id id, uint64_t least,
		  uint64_t *number, struct failure *failure)
{
	const char *text = arguments->options[id];
	char taker[32];

	snprintf(taker, sizeof(taker), "--%s", specs[id].name);
	return text ? argument_number(taker, text, least, number, failure) : 0;
}

int option_seconds(const struct arguments *arguments, enum option_id id, int64_t *nanoseconds,
		   struct failure *failure)
{
	const char *text = arguments->options[id];

	if (text && duration_parse(text, MAX_DURATION, nanoseconds))
		return fail_usage(
			failure,
			"--%s takes seconds, such as 10 or 0.5, up to a year, not '%.200s'",
			specs[id].name, text);
	return 0;
}

int option_choice(const struct arguments *arguments, enum option_id id, const char *const *choices,
		  unsigned *choice, struct failure *failure)
{
	const char *text = arguments->options[id];
	int found = text ? choice_find(text, choices) : (int)*choice;
	struct line known = { "" };

	if (found >= 0) {
		*choice = (unsigned)found;
		return 0;
	}
	while (*choices)
		line_add_item(&known, *choices++);
	return fail_usage(failure, "--%s takes one of %s, not '%.200s'", specs[id].name, known.text,
			  text);
}

int options_exclude(const struct arguments *arguments, uint64_t set, struct failure *failure)
{
	const char *first = NULL;

	for (enum option_id id = 0; id < OPTION_END; id++) {
		if (!(set & bit64(id)) || !arguments->options[id])
			continue;
		if (first)
			return fail_usage(failure, "--%s does not go with --%s", specs[id].name,
					  first);
		first = specs[id].name;
	}
	return 0;
}

/* Finds the command that the first two words name, or else the first word. */
static int command_find(const struct command *commands, const char *const *words,
			const struct command **found, struct failure *failure)
{
	const char *first = words[0], *second = words[1];
	struct line seconds = { "" };

	if (!first)
		return fail_usage(failure, "a command is needed");
	for (const struct command *command = commands; command->name; command++) {
		size_t length = strcspn(command->name, " ");
		const char *rest = command->name + length;

		if (strlen(first) != length || strncmp(command->name, first, length) != 0)
			continue;
		if (!*rest) {
			*found = command;
		} else if (second && strcmp(rest + 1, second) == 0) {
			*found = command;
			return 0;
		} else {
			line_add_item(&seconds, rest + 1);
		}
	}
	if (*found)
		return 0;
	if (!*seconds.text)
		return fail_usage(failure, "unknown command '%.200s'", first);
	if (!second)
		return fail_usage(failure, "%s needs one of %s", first, seconds.text);
	return fail_usage(failure, "%s takes one of %s, not '%.200s'", first, seconds.text, second);
}

/* Checks that the command takes each option that was given, and stores its operands. */
static int command_apply(struct arguments *arguments, const struct command *commands,
			 const char *const *words, struct failure *failure)
{
	const struct command *command = arguments->command;
	const char *wanted = command->operands;

	for (enum option_id id = (enum option_id)FIRST_SPECIAL; id < OPTION_END; id++)
		if (arguments->options[id] && !(command->options & bit64(id)))
			return fail_usage(failure, "--%s belongs to %s, not to %s", specs[id].name,
					  option_takers(commands, id).text, command->name);
	words += strchr(command->name, ' ') ? 2 : 1;
	for (size_t at = 0; *wanted && *words; at++) {
		if (!**words)
			return fail_usage(failure, "%s takes %s, not an empty argument",
					  command->name, command->operands);
		arguments->operands[at] = *words++;
		wanted += strcspn(wanted, " ");
		wanted += strspn(wanted, " ");
	}
	if (*words && strcmp(command->name, "map") == 0 &&
	    strcmp(arguments->operands[0], "destroy") == 0)
		return fail_usage(failure,
				  "map draws a cache's slabs; to remove a map, use maps destroy");
	if (*words)
		return fail_usage(failure, "unexpected argument '%.200s' after %s", *words,
				  command->name);
	if (*wanted && *wanted != '[')
		return fail_usage(failure, "%s needs %s", command->name, command->operands);
	return 0;
}

int arguments_parse(struct arguments *arguments, const struct command *commands, int argc,
		    char **argv, struct failure *failure)
{
	struct option options[OPTION_END + 1] = { 0 };
	/* With "-", options may follow the command even under POSIXLY_CORRECT. */
	struct line letters = { "-:" };
	const char *words[MAX_WORDS + 1] = { 0 };
	size_t count = 0;

	for (int id = 0; id < OPTION_END; id++) {
		const struct option_spec *spec = &specs[id];

		options[id] = (struct option){ spec->name, spec->placeholder != NULL, NULL,
					       spec->letter ?: OPTION_FIRST + id };
		if (spec->letter)
			line_add(&letters, "%c%s", spec->letter, spec->placeholder ? ":" : "");
	}
	*arguments = (struct arguments){ 0 };
	for (int option; (option = option_next(argc, argv, letters.text, options, failure));) {
		int id = option - OPTION_FIRST;

		if (option < 0)
			return EXIT_USAGE;
		if (option == OPTION_OPERAND) {
			if (count < MAX_WORDS)
				words[count++] = optarg;
			continue;
		}
		if (optarg && !*optarg)
			return fail_usage(failure, "--%s needs a value, not an empty one",
					  specs[id].name);
		if (arguments->options[id])
			return fail_usage(failure, "--%s is given twice", specs[id].name);
		/* A list for a program that does not exist is empty, and no error. */
		if (id == OPTION_PROGRAM && optarg && quotes_enclose(optarg))
			return fail_usage(
				failure,
				"--program has quotes as part of its value %.200s; remove "
				"them, or give the program's tag",
				optarg);
		if (id == OPTION_PROGRAM && optarg)
			argument_unescape(optarg);
		arguments->options[id] = optarg ?: "";
		if (id == OPTION_HELP || id == OPTION_VERSION)
			return 0;
	}
	while (optind < argc && count < MAX_WORDS)
		words[count++] = argv[optind++];
	return command_find(commands, words, &arguments->command, failure)
		       ?: command_apply(arguments, commands, words, failure);
}

void arguments_blame_quotes(const struct arguments *arguments, struct failure *failure)
{
	struct failure cause = *failure;

	for (size_t at = 0; at < MAX_OPERANDS + OPTION_END; at++) {
		const char *value = at < MAX_OPERANDS ? arguments->operands[at]
						      : arguments->options[at - MAX_OPERANDS];

		if (value && quotes_enclose(value) && strstr(cause.text, value))
			failure_describe(failure, "%s; the quotes count as part of %.100s",
					 cause.text, value);
	}
}

void arguments_print_help(const struct command *commands)
{
	fputs("Usage: slubctl [OPTION]... COMMAND\n"
	      "Inspects and manages the heap of a running slubd.\n\nCommands:\n",
	      stdout);
	for (const struct command *command = commands; command->name; command++) {
		char usage[48];

		snprintf(usage, sizeof(usage), "%s %s", command->name, command->operands);
		printf("  %-28s %s\n", usage, command->help);
	}
	fputs("\nOptions, before or after the command:\n", stdout);
	for (enum option_id id = 0; id < OPTION_END; id++) {
		const struct option_spec *spec = &specs[id];
		struct line usage = { "" };

		if ((int)id == FIRST_SPECIAL)
			fputs("\nOptions of some commands:\n", stdout);
		line_add(&usage, "--%s %s", spec->name, spec->placeholder ?: "");
		if (spec->letter)
			line_add(&usage, ", -%c", spec->letter);
		printf("  %-20s %s%s%s\n", usage.text, option_takers(commands, id).text,
		       (int)id < FIRST_SPECIAL ? "" : ": ", spec->help);
	}
	fputs("\nExit status: 0 for success, 1 for a failure or a damaged heap, 2 for bad usage.\n",
	      stdout);
}
