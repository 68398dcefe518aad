#include "daemon/config.h"

#include "base/size.h"
#include "proto/socket-path.h"

#include <errno.h>
#include <getopt.h>
#include <grp.h>
#include <stddef.h>
#include <string.h>
#include <strings.h>

enum {
	MAX_SECONDS = 7 * 24 * 60 * 60,
	FIRST_OPTION = 256, /* getopt's number for the first key, clear of every letter */
};

/* A reader stores the value in `field` and returns NULL, or returns what it expected. */
typedef const char *value_reader(const char *text, void *field);

static const char *read_path(const char *text, void *field)
{
	if (!*text)
		return "a path";
	*(const char **)field = text;
	return NULL;
}

static const char *read_size(const char *text, void *field)
{
	int error = size_parse(text, field);

	if (error == -ERANGE)
		return "a size below 2^63 bytes";
	return error ? "a size such as 512M or 4G" : NULL;
}

static const char *read_count(const char *text, void *field)
{
	uint64_t count = strtoull(text, NULL, 10);

	if (!*text || text[strspn(text, "0123456789")] || count > UINT32_MAX)
		return "a whole number below 2^32";
	*(uint64_t *)field = count;
	return NULL;
}

static const char *read_seconds_as_ms(const char *text, void *field)
{
	char *end;
	double seconds = strtod(text, &end);

	if (!*text || *end || text[strspn(text, "0123456789.")] || seconds > MAX_SECONDS)
		return "seconds, such as 10 or 0.5, up to a week";
	*(uint64_t *)field = (uint64_t)(seconds * 1e6 + 500) / 1000;
	return NULL;
}

static const char *read_hugepages(const char *text, void *field)
{
	enum hugepages *hugepages = field;

	if (strcasecmp(text, "auto") == 0)
		*hugepages = HUGEPAGES_AUTO;
	else if (strcasecmp(text, "require") == 0)
		*hugepages = HUGEPAGES_REQUIRE;
	else if (strcasecmp(text, "off") == 0)
		*hugepages = HUGEPAGES_OFF;
	else
		return "auto, require or off";
	return NULL;
}

static const char *read_size_classes(const char *text, void *field)
{
	uint64_t *classes = field;

	if (strcasecmp(text, "fine") == 0)
		*classes = SIZE_CLASSES_FINE;
	else if (strcasecmp(text, "kernel") == 0)
		*classes = SIZE_CLASSES_KERNEL;
	else
		return "fine or kernel";
	return NULL;
}

static const char *read_group(const char *text, void *field)
{
	const struct group *group = getgrnam(text);
	uint64_t number = group ? group->gr_gid : GROUP_NONE;

	if ((!group && read_count(text, &number)) || number == GROUP_NONE)
		return "the name or number of a group of this system";
	*(gid_t *)field = (gid_t)number;
	return NULL;
}

struct key {
	const char *name;
	const char *placeholder;
	value_reader *read; /* NULL for an action, which only the command line can ask for */
	size_t offset;
	enum config_action action;
	const char *help;
};

#define VALUE(text, reader, field) \
	.placeholder = (text), .read = (reader), .offset = offsetof(struct config, field)

static const struct key keys[] = {
	{ "socket", VALUE("PATH", read_path, socket),
	  .help = "the control socket ($SLUB_SOCKET, else this user's own)" },
	{ "group", VALUE("NAME", read_group, group),
	  .help = "also admit the members of this group" },
	{ "size", VALUE("SIZE", read_size, heap.size),
	  .help = "bytes for objects, over all nodes (4G)" },
	{ "max-size", VALUE("SIZE", read_size, heap.max_size),
	  .help = "how far slubctl resize can go (four times the size)" },
	{ "backing-dir", VALUE("DIR", read_path, heap.backing_dir),
	  .help = "keep the heap in files there, to outlive the daemon" },
	{ "hugepages", VALUE("MODE", read_hugepages, heap.hugepages),
	  .help = "auto, require or off (auto)" },
	{ "size-classes", VALUE("KIND", read_size_classes, heap.size_classes),
	  .help = "fine or kernel (fine)" },
	{ "min-objects", VALUE("N", read_count, heap.min_objects),
	  .help = "objects that a slab should hold (32)" },
	{ "min-order", VALUE("N", read_count, heap.min_order),
	  .help = "a slab has at least 2^N pages of 4 KiB (3)" },
	{ "max-order", VALUE("N", read_count, heap.max_order),
	  .help = "and at most 2^N, if an object fits (6)" },
	{ "min-partial", VALUE("N", read_count, heap.min_partial),
	  .help = "empty slabs that a cache keeps on a node (by slab size)" },
	{ "cpu-partial", VALUE("N", read_count, heap.cpu_partial),
	  .help = "objects of a cache that a CPU may hold (by object size)" },
	{ "release-delay", VALUE("SECONDS", read_seconds_as_ms, heap.release_delay_ms),
	  .help = "before idle memory goes back to the kernel (10)" },
	{ "destroy", .action = ACTION_DESTROY,
	  .help = "remove the heap in --backing-dir and exit" },
	{ "help", .action = ACTION_HELP, .help = "show this text and exit" },
	{ "version", .action = ACTION_VERSION, .help = "show the version and exit" },
};

void config_init(struct config *config)
{
	*config = (struct config){ .action = ACTION_SERVE, .group = GROUP_NONE };
	heap_settings_init(&config->heap);
}

int config_set(struct config *config, const char *key, const char *value, struct failure *failure)
{
	for (const struct key *known = keys; known < keys + ARRAY_SIZE(keys); known++) {
		if (!known->read || strcmp(known->name, key) != 0)
			continue;

		const char *expected = known->read(value, (char *)config + known->offset);

		if (expected)
			return fail(failure, -EINVAL, "%s takes %s, not '%.200s'", key, expected,
				    value);
		return 0;
	}
	return fail(failure, -ENOENT, "there is no setting '%.200s'", key);
}

static int fail_option(struct failure *failure, const char *argument)
{
	if (optopt >= FIRST_OPTION) {
		const struct key *key = &keys[optopt - FIRST_OPTION];

		return fail(failure, -EINVAL, "--%s %s", key->name,
			    key->read ? "needs a value" : "takes no value");
	}
	if (optopt)
		return fail(failure, -EINVAL, "unknown option '-%c'", optopt);
	return fail(failure, -EINVAL, "unknown option '%.200s'", argument);
}

static int config_check(const struct config *config, struct failure *failure)
{
	if (config->action == ACTION_DESTROY && !config->heap.backing_dir)
		return fail(failure, -EINVAL, "--destroy needs --backing-dir");
	if (config->action == ACTION_SERVE && config->group != GROUP_NONE &&
	    !socket_path_chosen(config->socket))
		return fail(failure, -EINVAL,
			    "--group needs --socket: the default is in a private directory");
	return 0;
}

int config_parse_arguments(struct config *config, int argc, char **argv, struct failure *failure)
{
	struct option options[ARRAY_SIZE(keys) + 1] = { 0 };
	int option;

	for (size_t at = 0; at < ARRAY_SIZE(keys); at++)
		options[at] = (struct option){ keys[at].name,
					       keys[at].read ? required_argument : no_argument,
					       NULL, FIRST_OPTION + (int)at };
	optind = 0;
	while ((option = getopt_long(argc, argv, ":", options, NULL)) >= 0) {
		if (option < FIRST_OPTION)
			return fail_option(failure, argv[optind - 1]);

		const struct key *key = &keys[option - FIRST_OPTION];
		struct failure cause;

		if (key->read && config_set(config, key->name, optarg, &cause))
			return fail(failure, -EINVAL, "--%s", cause.text);
		if (!key->read)
			config->action = key->action;
		/* Nothing after these may turn a question into a deed. */
		if (config->action == ACTION_HELP || config->action == ACTION_VERSION)
			return 0;
	}
	if (optind < argc)
		return fail(failure, -EINVAL, "unexpected argument '%.200s'", argv[optind]);
	return config_check(config, failure);
}

void config_print_help(FILE *out)
{
	fputs("Usage: slubd [OPTION]...\n"
	      "Serves one heap in shared memory to the processes that connect with libslub.\n"
	      "It stays in the foreground until SIGTERM or SIGINT. Defaults are in "
	      "parentheses.\n\n",
	      out);
	for (const struct key *key = keys; key < keys + ARRAY_SIZE(keys); key++) {
		char usage[32];

		snprintf(usage, sizeof(usage), "%s %s", key->name,
			 key->read ? key->placeholder : "");
		fprintf(out, "  --%-22s %s\n", usage, key->help);
	}
	fputs("\nA SIZE is a number of bytes, or has a unit in powers of 1,024: 512M, 1.5G, "
	      "4GiB.\n",
	      out);
}
