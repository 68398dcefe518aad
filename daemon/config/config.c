/* The life of a struct config, and the command line. */
#include "daemon/config/config.h"

#include "base/option.h"
#include "daemon/config/parser.h"

#include <errno.h>
#include <getopt.h>
#include <limits.h>
#include <stddef.h>
#include <string.h>

enum {
	FIRST_OPTION = 256, /* getopt's number for the first key, clear of every letter */
};

struct config_text {
	struct config_text *next;
	char text[];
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
	free(config->cache_limits);
	free(config->cache_reserves);
	free(config->quotas.accounts);
	config_init(config);
}

const char *config_keep(struct config *config, const char *text)
{
	size_t size = strlen(text) + 1;
	struct config_text *kept = malloc(sizeof(*kept) + size);

	if (!kept)
		return NULL;
	kept->next = config->texts;
	config->texts = kept;
	return memcpy(kept->text, text, size);
}

int config_add_debug(struct config *config, const char *rules, struct failure *failure)
{
	const char *earlier = config->heap.debug.rules;
	char joined[DEBUG_RULES_LENGTH + 1];

	if (snprintf(joined, sizeof(joined), "%s%s%s", earlier ?: "", earlier ? ";" : "", rules) >
	    DEBUG_RULES_LENGTH)
		return fail(failure, -EINVAL, "debug takes at most %d bytes in all",
			    DEBUG_RULES_LENGTH);
	config->heap.debug.rules = config_keep(config, joined);
	return config->heap.debug.rules ? 0
					: fail(failure, -ENOMEM, "debug: no memory for the rules");
}

static int fail_option(struct failure *failure, const char *argument)
{
	if (optopt >= FIRST_OPTION) {
		const struct key *key = &daemon_keys.keys[optopt - FIRST_OPTION];

		return fail(failure, -EINVAL, "--%s %s", key->name,
			    key->placeholder ? "needs a value" : "takes no value");
	}
	if (optopt)
		return fail(failure, -EINVAL, "unknown option '-%c'", optopt);
	return fail(failure, -EINVAL, "unknown option '%.200s'", argument);
}

static int option_read(struct parser *parser, const struct key *key, const char *value,
		       struct failure *failure)
{
	const char *equals = key->read == value_read_quota ? strchr(value, '=') : NULL;

	if (!equals) {
		parser->is_option[key - daemon_keys.keys] = true;
		if (key->read == value_read_debug_rules && *value)
			return config_add_debug(parser->config, value, failure);
		return key_read(key, value, parser->config, failure);
	}

	char account[LOGIN_NAME_MAX + 1];

	snprintf(account, sizeof(account), "%.*s", (int)(equals - value), value);
	return parser_add_quota(parser, 0, account, equals + 1, failure);
}

int config_parse_arguments(struct config *config, int argc, char **argv, struct failure *failure)
{
	const struct key *keys = daemon_keys.keys;
	struct parser parser = { .config = config };
	struct option options[MAX_KEYS + 1] = { 0 };
	int option;

	for (size_t at = 0; at < daemon_keys.count; at++)
		options[at] =
			(struct option){ keys[at].name,
					 keys[at].placeholder ? required_argument : no_argument,
					 NULL, FIRST_OPTION + (int)at };
	optind = 0;
	while ((option = getopt_long(argc, argv, ":", options, NULL)) >= 0) {
		if (option < FIRST_OPTION)
			return fail_option(failure, argv[optind - 1]);

		const struct key *key = &keys[option - FIRST_OPTION];
		struct failure cause;

		if (option_swallowed_another(argv))
			return fail(failure, -EINVAL, OPTION_SWALLOWED, key->name, optarg,
				    key->name);
		if (key->read && option_read(&parser, key, optarg ?: "yes", &cause))
			return fail(failure, -EINVAL, "--%s", cause.text);
		/* Nothing may turn a question into a deed. */
		if (key->action != ACTION_SERVE &&
		    (key->action != ACTION_DESTROY || config->action == ACTION_SERVE))
			config->action = key->action;
		if (config->action == ACTION_HELP || config->action == ACTION_VERSION)
			return 0;
	}
	if (optind < argc)
		return fail(failure, -EINVAL, "unexpected argument '%.200s'", argv[optind]);

	int error = config->file ? parser_read_file(&parser, failure) : 0;

	ptrdiff_t probability = key_find(&daemon_keys, "fail-probability") - keys;

	config->heap.debug.has_probability =
		parser.is_option[probability] || parser.lines[probability];
	error = error ?: parser_check(&parser, failure);
	if (!error && config->action == ACTION_CHECK_CONFIG)
		error = parser_check_start(&parser, failure);
	return error;
}

static void names_add(struct key_names *names, const char *name)
{
	size_t used = strlen(names->text);

	snprintf(names->text + used, sizeof(names->text) - used, "%s%s", used ? ", " : "", name);
}

static struct key_names keys_changed(const struct config *running, const struct config *fresh,
				     bool of_heap)
{
	struct key_names names = { "" };

	for (size_t at = 0; at < daemon_keys.count; at++) {
		const struct key *key = &daemon_keys.keys[at];

		if (key_suits_file(key) && !key->live && key->of_heap == of_heap &&
		    key_differs(key, running, fresh))
			names_add(&names, key->name);
	}
	return names;
}

struct key_names config_needs_new_heap(const struct config *running, const struct config *fresh)
{
	return keys_changed(running, fresh, true);
}

struct key_names config_needs_restart(const struct config *running, const struct config *fresh)
{
	struct key_names names = keys_changed(running, fresh, false);

	if (running->heap.debug.has_probability != fresh->heap.debug.has_probability &&
	    running->heap.debug.fail_probability == fresh->heap.debug.fail_probability)
		names_add(&names, "fail-probability");
	if (!running->network.tls_cert != !fresh->network.tls_cert)
		names_add(&names, "tls-cert");
	return names;
}

void config_print_help(FILE *out)
{
	fputs("Usage: slubd [OPTION]...\n"
	      "Serves one heap in shared memory to the processes that connect with libslub.\n"
	      "It stays in the foreground until SIGTERM or SIGINT. Defaults are in "
	      "parentheses.\n\n",
	      out);
	for (size_t at = 0; at < daemon_keys.count; at++) {
		const struct key *key = &daemon_keys.keys[at];
		char usage[32];

		snprintf(usage, sizeof(usage), "%s %s", key->name, key->placeholder ?: "");
		fprintf(out, "  --%-24s %s\n", usage, key->help);
	}
	fputs("\nA SIZE is a number of bytes, or has a unit in powers of 1,024: 512M, 1.5G, "
	      "4GiB.\n",
	      out);
}
