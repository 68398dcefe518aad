#include "daemon/config.h"

#include "base/size.h"
#include "daemon/config-file.h"
#include "proto/socket-path.h"
#include "shm/name.h"

#include <ctype.h>
#include <errno.h>
#include <getopt.h>
#include <grp.h>
#include <stddef.h>
#include <string.h>
#include <strings.h>

enum {
	MAX_SECONDS = 7 * 24 * 60 * 60,
	FIRST_OPTION = 256, /* getopt's number for the first key, clear of every letter */
	MAX_KEY_SIZE = 32,
	MAX_CACHES = 4000, /* leaves room for the general ones */
};

struct config_text {
	struct config_text *next;
	char text[];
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

static const char *read_object_size(const char *text, void *field)
{
	const uint64_t *size = field;

	if (size_parse(text, field) || !*size || *size > SHM_MAX_SIZE)
		return "a size such as 192 or 4K, from 1 B to 4 TiB";
	return NULL;
}

static const char *read_align(const char *text, void *field)
{
	const uint64_t *align = field;

	if (size_parse(text, field) || (*align && !is_power_of_two(*align)) ||
	    *align > SHM_BLOCK_SIZE)
		return "0 or a power of two up to 2M";
	return NULL;
}

static const char *read_hwcache_align(const char *text, void *field)
{
	static const char *const words[] = { "no", "yes", "false", "true", "off", "on", "0", "1" };

	for (size_t at = 0; at < ARRAY_SIZE(words); at++)
		if (strcasecmp(text, words[at]) == 0) {
			*(uint32_t *)field |= at % 2 ? SHM_CACHE_HWCACHE_ALIGN : 0;
			return NULL;
		}
	return "yes or no";
}

struct key {
	const char *name;
	const char *placeholder;
	value_reader *read; /* NULL for an action */
	size_t offset, size;
	enum config_action action;
	bool only_option; /* not in the file, like every action */
	bool live;	  /* a reload can change it */
	const char *help;
};

#define FIELD(type, reader, field) \
	.read = (reader), .offset = offsetof(type, field), .size = sizeof(((type *)0)->field)
#define VALUE(text, reader, field) .placeholder = (text), FIELD(struct config, reader, field)

static const struct key keys[] = {
	{ "config", VALUE("FILE", read_path, file), .only_option = true,
	  .help = "read settings and caches there; options win" },
	{ "socket", VALUE("PATH", read_path, socket),
	  .help = "the control socket ($SLUB_SOCKET, else this user's own)" },
	{ "group", VALUE("NAME", read_group, group),
	  .help = "also admit the members of this group" },
	{ "size", VALUE("SIZE", read_size, heap.size), .live = true,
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
	{ "check-config", .action = ACTION_CHECK_CONFIG,
	  .help = "check the file of --config and the options, and exit" },
	{ "destroy", .action = ACTION_DESTROY,
	  .help = "remove the heap in --backing-dir and exit" },
	{ "help", .action = ACTION_HELP, .help = "show this text and exit" },
	{ "version", .action = ACTION_VERSION, .help = "show the version and exit" },
};

static const struct key cache_keys[] = {
	{ "size", FIELD(struct heap_cache_spec, read_object_size, size) },
	{ "align", FIELD(struct heap_cache_spec, read_align, align) },
	{ "hwcache-align", FIELD(struct heap_cache_spec, read_hwcache_align, flags) },
};

struct section {
	const struct key *keys;
	size_t count;
};

static const struct section daemon_section = { keys, ARRAY_SIZE(keys) };
static const struct section cache_section = { cache_keys, ARRAY_SIZE(cache_keys) };

/* Where each value came from. A line is 0 for what the file has not said. */
struct parser {
	struct config *config;
	bool is_option[ARRAY_SIZE(keys)];
	unsigned lines[ARRAY_SIZE(keys)];
	unsigned cache_headings[MAX_CACHES];
	bool in_cache; /* the last one, to which cache_lines belongs */
	unsigned cache_lines[ARRAY_SIZE(cache_keys)];
};

void config_init(struct config *config)
{
	*config = (struct config){ .action = ACTION_SERVE, .group = GROUP_NONE };
	heap_settings_init(&config->heap);
}

void config_deinit(struct config *config)
{
	while (config->texts) {
		struct config_text *text = config->texts;

		config->texts = text->next;
		free(text);
	}
	free(config->caches);
	config_init(config);
}

/* Returns a copy that lasts until config_deinit(), or NULL. */
static const char *config_keep(struct config *config, const char *text)
{
	size_t size = strlen(text) + 1;
	struct config_text *kept = malloc(sizeof(*kept) + size);

	if (!kept)
		return NULL;
	kept->next = config->texts;
	config->texts = kept;
	return memcpy(kept->text, text, size);
}

/* Whether the values are in range and fit each other. */
static int config_check(const struct config *config, struct failure *failure)
{
	struct heap_settings heap = config->heap;
	struct sockaddr_un address;
	int error = config->socket ? socket_path_set(&address, config->socket, failure) : 0;

	return error ?: heap_settings_complete(&heap, failure);
}

static int config_check_whole(const struct config *config, struct failure *failure)
{
	if (config->group != GROUP_NONE && !socket_path_chosen(config->socket))
		return fail(failure, -EINVAL,
			    "--group needs --socket: the default is in a private directory");
	return config_check(config, failure);
}

static int key_read(const struct key *key, const char *value, void *record, struct failure *failure)
{
	const char *expected = key->read(value, (char *)record + key->offset);

	if (expected)
		return fail(failure, -EINVAL, "%s takes %s, not '%.200s'", key->name, expected,
			    value);
	return 0;
}

static void key_copy(const struct key *key, struct config *to, const struct config *from)
{
	memcpy((char *)to + key->offset, (const char *)from + key->offset, key->size);
}

static bool key_differs(const struct key *key, const struct config *one, const struct config *other)
{
	const void *field = (const char *)one + key->offset;
	const void *other_field = (const char *)other + key->offset;

	if (key->read != read_path)
		return memcmp(field, other_field, key->size) != 0;
	return strcmp(*(const char *const *)field ?: "", *(const char *const *)other_field ?: "");
}

static bool key_suits_file(const struct key *key)
{
	return key->read && !key->only_option;
}

/* Levenshtein's distance, without regard to case. */
static size_t key_distance(const struct key *key, const char *typed)
{
	size_t length = strnlen(key->name, MAX_KEY_SIZE - 1);
	size_t row[MAX_KEY_SIZE];

	for (size_t at = 0; at < MAX_KEY_SIZE; at++)
		row[at] = at;
	for (; *typed; typed++) {
		size_t diagonal = row[0]++;

		for (size_t at = 1; at <= length; at++) {
			size_t replaced =
				diagonal + (tolower((unsigned char)*typed) != key->name[at - 1]);

			diagonal = row[at];
			row[at] = MIN(replaced, MIN(row[at], row[at - 1]) + 1);
		}
	}
	return row[length];
}

static const struct key *section_find(const struct section *section, const char *name)
{
	for (size_t at = 0; at < section->count; at++)
		if (strcasecmp(section->keys[at].name, name) == 0)
			return &section->keys[at];
	return NULL;
}

static int fail_key(struct failure *failure, const struct section *section, const char *name)
{
	const struct key *of_daemon = section_find(&daemon_section, name);
	const char *nearest = "";
	size_t least = SIZE_MAX;

	if (of_daemon && !key_suits_file(of_daemon))
		return fail(failure, -EINVAL, "--%s is for the command line only", of_daemon->name);
	if (of_daemon || section_find(&cache_section, name))
		return fail(failure, -EINVAL, "the key '%s' belongs under %s", name,
			    of_daemon ? "[slubd]" : "[cache NAME]");
	for (const struct key *key = section->keys; key < section->keys + section->count; key++) {
		size_t length = strlen(key->name);
		/* A name that was cut short, or goes on, is nearer than its distance says. */
		bool same_start = strncasecmp(key->name, name, MIN(length, strlen(name))) == 0;
		size_t distance = key_distance(key, name) + (same_start ? 0 : MAX_KEY_SIZE);

		if (key_suits_file(key) && distance < least) {
			least = distance;
			nearest = key->name;
		}
	}
	return fail(failure, -EINVAL, "unknown key '%s'; the nearest valid key is '%s'", name,
		    nearest);
}

static int parser_add_cache(struct parser *parser, unsigned line, const char *name,
			    struct failure *failure)
{
	struct config *config = parser->config;
	size_t count = config->cache_count;
	int error = name_check_cache(name, strlen(name), failure);

	if (error)
		return error;
	if (strchr(name, '"'))
		return fail(failure, -EINVAL, "write the cache's name without quotes");
	for (size_t at = 0; at < count; at++)
		if (strcmp(config->caches[at].name.bytes, name) == 0)
			return fail(failure, -EINVAL, "the cache %s is already declared on line %u",
				    name, parser->cache_headings[at]);
	if (count == MAX_CACHES)
		return fail(failure, -EINVAL, "a file may declare at most %d caches", MAX_CACHES);
	if (!config->caches)
		config->caches = calloc(MAX_CACHES, sizeof(*config->caches));
	name = config_keep(config, name);
	if (!config->caches || !name)
		return fail(failure, -ENOMEM, "no memory for the cache");
	config->caches[config->cache_count++].name = (struct heap_name){ name, strlen(name) };
	parser->cache_headings[count] = line;
	memset(parser->cache_lines, 0, sizeof(parser->cache_lines));
	return 0;
}

static int on_heading(void *context, unsigned line, const char *text, struct failure *failure)
{
	struct parser *parser = context;
	size_t word = strcspn(text, " \t");

	parser->in_cache = word == strlen("cache") && strncasecmp(text, "cache", word) == 0;
	if (parser->in_cache)
		return parser_add_cache(parser, line, text + word + strspn(text + word, " \t"),
					failure);
	if (strcasecmp(text, "slubd") != 0)
		return fail(failure, -EINVAL,
			    "unknown section [%s]; there are [slubd] and [cache NAME]", text);
	return 0;
}

/* The value is checked by itself, so that it is refused at its line, even if an option wins. */
static int parser_set(struct parser *parser, const struct key *key, const char *value,
		      struct failure *failure)
{
	struct config alone;

	if (key->read == read_path) {
		if (*value != '/')
			return fail(failure, -EINVAL, "%s takes an absolute path, not '%s'",
				    key->name, value);
		value = config_keep(parser->config, value);
		if (!value)
			return fail(failure, -ENOMEM, "no memory for the path");
	}
	config_init(&alone);

	int error = key_read(key, value, &alone, failure) ?: config_check(&alone, failure);

	if (!error && !parser->is_option[key - keys])
		key_copy(key, parser->config, &alone);
	return error;
}

static int on_setting(void *context, unsigned line, const char *name, const char *value,
		      struct failure *failure)
{
	struct parser *parser = context;
	struct config *config = parser->config;
	const struct section *section = parser->in_cache ? &cache_section : &daemon_section;
	const struct key *key = section_find(section, name);

	if (!key || !key_suits_file(key))
		return fail_key(failure, section, name);

	unsigned *lines = parser->in_cache ? parser->cache_lines : parser->lines;
	unsigned *first = &lines[key - section->keys];

	if (*first)
		return fail(failure, -EINVAL, "%s is already set on line %u", key->name, *first);
	*first = line;
	if (parser->in_cache)
		return key_read(key, value, &config->caches[config->cache_count - 1], failure);
	return parser_set(parser, key, value, failure);
}

/* The last line of the file without which the settings would fit each other, or 0. */
static unsigned parser_find_conflict(const struct parser *parser)
{
	struct config defaults;
	struct failure ignored;
	unsigned line = 0;

	config_init(&defaults);
	for (size_t at = 0; at < ARRAY_SIZE(keys); at++) {
		struct config without = *parser->config;

		key_copy(&keys[at], &without, &defaults);
		if (!parser->is_option[at] && !config_check_whole(&without, &ignored))
			line = MAX(line, parser->lines[at]);
	}
	return line;
}

static int parser_check_caches(const struct parser *parser, struct failure *failure)
{
	const struct config *config = parser->config;
	struct heap_settings heap = config->heap;
	/* A stored heap has a maximum of its own. */
	bool max_is_known = !heap.backing_dir || heap.max_size != SETTING_UNSET;
	int error = heap_settings_complete(&heap, failure);

	for (size_t at = 0; !error && at < config->cache_count; at++) {
		const struct heap_cache_spec *cache = &config->caches[at];

		if (!cache->size)
			error = fail(failure, -EINVAL, "the cache %s needs a size",
				     cache->name.bytes);
		else if (max_is_known && cache->size > heap.max_size)
			error = fail(failure, -EINVAL,
				     "the cache %s has objects of %s, and the heap at most %s",
				     cache->name.bytes, size_format(cache->size).text,
				     size_format(heap.max_size).text);
		if (error)
			config_file_blame(config->file, parser->cache_headings[at], error, failure);
	}
	return error;
}

static int parser_check(const struct parser *parser, struct failure *failure)
{
	const struct config *config = parser->config;

	if (config->action == ACTION_DESTROY)
		return config->heap.backing_dir
			       ? 0
			       : fail(failure, -EINVAL, "--destroy needs --backing-dir");
	if (config->action == ACTION_CHECK_CONFIG && !config->file)
		return fail(failure, -EINVAL, "--check-config needs --config FILE");

	int error = config_check_whole(config, failure);

	if (!error)
		return parser_check_caches(parser, failure);

	unsigned line = parser_find_conflict(parser);

	return line ? config_file_blame(config->file, line, error, failure) : error;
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

int config_parse_arguments(struct config *config, int argc, char **argv, struct failure *failure)
{
	static const struct config_file_handler handler = { on_heading, on_setting };
	struct parser parser = { .config = config };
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

		if (key->read && key_read(key, optarg, config, &cause))
			return fail(failure, -EINVAL, "--%s", cause.text);
		parser.is_option[key - keys] = true;
		/* Nothing may turn a question into a deed. */
		if (!key->read && (key->action != ACTION_DESTROY || config->action == ACTION_SERVE))
			config->action = key->action;
		if (config->action == ACTION_HELP || config->action == ACTION_VERSION)
			return 0;
	}
	if (optind < argc)
		return fail(failure, -EINVAL, "unexpected argument '%.200s'", argv[optind]);

	int error = config->file ? config_file_read(config->file, &handler, &parser, failure) : 0;

	return error ?: parser_check(&parser, failure);
}

const char *config_needs_restart(const struct config *running, const struct config *fresh)
{
	for (const struct key *key = keys; key < keys + ARRAY_SIZE(keys); key++)
		if (key_suits_file(key) && !key->live && key_differs(key, running, fresh))
			return key->name;
	return NULL;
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
