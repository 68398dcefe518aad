/* Reads the options and the sections of the file into a struct config, and records where each value
 * came from. */
#include "daemon/config/parser.h"

#include "base/option.h"
#include "base/quote.h"
#include "daemon/config/file.h"
#include "shm/name.h"

#include <errno.h>
#include <limits.h>
#include <string.h>
#include <strings.h>

/* Appends to the debug rules, which several lines or several options may give. */
static int debug_rules_add(struct config *config, const char *rules, struct failure *failure)
{
	const char *earlier = config->debug_rules;
	char joined[DEBUG_RULES_LENGTH + 1];

	if (snprintf(joined, sizeof(joined), "%s%s%s", earlier ?: "", earlier ? ";" : "", rules) >
	    DEBUG_RULES_LENGTH)
		return fail(failure, -EINVAL, "debug takes at most %d bytes in all",
			    DEBUG_RULES_LENGTH);
	free(config->debug_rules);
	config->heap.debug.rules = config->debug_rules = strdup(joined);
	return config->debug_rules ? 0 : fail(failure, -ENOMEM, "debug: no memory for the rules");
}

/* Finds the key and notes its line in `lines`. Returns NULL if it is unknown or was set before. */
static const struct key *key_claim(const struct key *table, unsigned *lines, unsigned line,
				   const char *name, struct failure *failure)
{
	const struct key *key = key_find(table, name);

	if (!key || !key_suits_file(key)) {
		key_refuse(table, name, failure);
		return NULL;
	}

	unsigned *first = &lines[key - table];

	if (*first && key->type != VALUE_DEBUG_RULES) {
		failure_describe(failure, "%s is already set on line %u", key->name, *first);
		return NULL;
	}
	*first = line;
	return key;
}

/* Checks the value alone, so that a bad one is refused even if an option overrides it. */
static int daemon_set(struct parser *parser, unsigned line, const char *name, const char *value,
		      struct failure *failure)
{
	const struct key *key = key_claim(daemon_keys, parser->lines, line, name, failure);
	struct config alone;

	if (!key)
		return -EINVAL;
	if (key->type == VALUE_PATH && *value != '/' && !quote_length(value))
		return fail(failure, -EINVAL, "%s takes an absolute path, not '%s'", key->name,
			    value);
	if (key->type == VALUE_QUOTA && strchr(value, '='))
		return fail(failure, -EINVAL, "write '%s' under [quota]", value);
	config_init(&alone);

	int error = key_read(key, value, &alone, failure) ?: config_check(&alone, failure);

	if (error || parser->is_option[key - daemon_keys])
		return error;
	if (key->type == VALUE_DEBUG_RULES)
		return debug_rules_add(parser->config, value, failure);
	key_copy(key, parser->config, &alone);
	return 0;
}

static int cache_begin(struct parser *parser, unsigned line, const char *name,
		       struct failure *failure)
{
	struct config *config = parser->config;

	if (strchr(name, '"') || quote_length(name))
		return fail(failure, -EINVAL, "write the cache's name without quotes");
	if (name_check_cache(name, strlen(name), failure))
		return -EINVAL;
	for (size_t at = 0; at < config->cache_count; at++)
		if (strcmp(config->caches[at].spec.name.bytes, name) == 0)
			return fail(failure, -EINVAL, "the cache %s is already declared on line %u",
				    name, config->caches[at].line);
	if (config->cache_count == MAX_CACHES)
		return fail(failure, -EINVAL, "a file may declare at most %d caches", MAX_CACHES);
	config->caches = config->caches ?: calloc(MAX_CACHES, sizeof(*config->caches));
	if (!config->caches)
		return fail(failure, -ENOMEM, "no memory for the cache");
	config->caches[config->cache_count++] = (struct config_cache){
		.spec.name = { name, strlen(name) }, .limit = SETTING_UNSET, .line = line
	};
	memset(parser->cache_lines, 0, sizeof(parser->cache_lines));
	return 0;
}

/* This runs after each key, so that the error names the later of two lines that conflict. */
static int cache_settle(struct config_cache *cache, struct failure *failure)
{
	uint32_t *flags = &cache->spec.flags;
	bool limited = cache->limit && cache->limit != SETTING_UNSET;
	const char *apart = NULL;

	if (limited || cache->reserve) {
		*flags |= SHM_NEVER_MERGE;
		apart = limited ? "limit" : "reserve";
	} else if (*flags & (SHM_CACHE_DMA | SHM_DEBUG_FLAGS)) {
		apart = *flags & SHM_CACHE_DMA ? "dma" : "debug";
	}
	if (apart && *flags & SHM_CACHE_MERGE)
		return fail(failure, -EINVAL,
			    "a cache with '%s' needs slabs of its own; drop that or 'merge'",
			    apart);
	if (limited && cache->reserve > cache->limit)
		return fail(failure, -EINVAL, "the reserve of %lu is above the limit of %lu",
			    cache->reserve, cache->limit);
	return 0;
}

static int cache_set(struct parser *parser, unsigned line, const char *name, const char *value,
		     struct failure *failure)
{
	const struct key *key = key_claim(cache_keys, parser->cache_lines, line, name, failure);
	struct config_cache *cache = &parser->config->caches[parser->config->cache_count - 1];

	return key ? key_read(key, value, cache, failure) ?: cache_settle(cache, failure) : -EINVAL;
}

/* `line` is 0 for an option, which overrides the file and an earlier option. */
static int quota_set(struct parser *parser, unsigned line, const char *account, const char *size,
		     struct failure *failure)
{
	struct heap_quotas *quotas = &parser->config->quotas;
	struct account_quota quota = { 0 };
	const struct key of_account = { "quota", .type = VALUE_ACCOUNT };
	int error = key_read(&of_account, account, &quota.uid, failure);
	size_t at = 0;

	if (error && line && key_find(daemon_keys, account))
		return key_refuse(daemon_keys, account, failure);
	if (error ||
	    key_read(&(struct key){ "quota", .type = VALUE_QUOTA }, size, &quota.bytes, failure))
		return -EINVAL;
	while (at < quotas->account_count && quotas->accounts[at].uid != quota.uid)
		at++;
	if (at == MAX_QUOTAS)
		return fail(failure, -EINVAL, "quota can be set for at most %d accounts",
			    MAX_QUOTAS);
	if (parser->quota_lines[at])
		return fail(failure, -EINVAL, "the quota of %s is already set on line %u", account,
			    parser->quota_lines[at]);
	quotas->accounts = quotas->accounts ?: calloc(MAX_QUOTAS, sizeof(*quotas->accounts));
	if (!quotas->accounts)
		return fail(failure, -ENOMEM, "no memory for the quotas");
	parser->quota_lines[at] = line;
	if (!line || at == quotas->account_count)
		quotas->accounts[at] = quota;
	quotas->account_count = MAX(quotas->account_count, at + 1);
	return 0;
}

/* Returns NAME for the heading "cache NAME", and NULL for any other. */
static const char *heading_cache_name(const char *heading)
{
	size_t length = strcspn(heading, " \t");

	if (length != strlen("cache") || strncasecmp(heading, "cache", length) != 0)
		return NULL;
	return heading + length + strspn(heading + length, " \t");
}

static int file_read(struct parser *parser, struct failure *failure)
{
	struct config *config = parser->config;
	/* The lines before the first heading belong to [slubd]. */
	__auto_type set = daemon_set;
	struct config_file file;
	int result =
		config_file_open(&file, config->file_copy ?: config->file, &config->text, failure);

	if (result)
		return result;
	while (!result && (result = config_file_next(&file, failure)) > 0) {
		const char *cache = file.heading ? heading_cache_name(file.heading) : NULL;

		result = 0;
		if (!file.heading) {
			result = set(parser, file.line, file.key, file.value, failure);
		} else if (cache) {
			set = cache_set;
			result = cache_begin(parser, file.line, cache, failure);
		} else if (strcasecmp(file.heading, "slubd") == 0) {
			set = daemon_set;
		} else if (strcasecmp(file.heading, "quota") == 0) {
			set = quota_set;
		} else {
			result = fail(failure, -EINVAL,
				      "unknown section [%s]; there are [slubd], [quota] and "
				      "[cache NAME]",
				      file.heading);
		}
	}
	return config_file_blame(config->file, file.line, result, failure);
}

static int option_set(struct parser *parser, const struct key *key, const char *value,
		      struct failure *failure)
{
	const char *equals = key->type == VALUE_QUOTA ? strchr(value, '=') : NULL;
	char account[LOGIN_NAME_MAX + 1];

	if (equals) {
		snprintf(account, sizeof(account), "%.*s", (int)(equals - value), value);
		return quota_set(parser, 0, account, equals + 1, failure);
	}
	parser->is_option[key - daemon_keys] = true;
	if (key->type == VALUE_DEBUG_RULES && *value)
		return debug_rules_add(parser->config, value, failure);
	return key_read(key, value, parser->config, failure);
}

static bool parser_has(const struct parser *parser, const char *name)
{
	ptrdiff_t at = key_find(daemon_keys, name) - daemon_keys;

	return parser->is_option[at] || parser->lines[at];
}

int config_parse_arguments(struct config *config, int argc, char **argv, struct failure *failure)
{
	const struct key *keys = daemon_keys;
	struct parser parser = { .config = config };
	struct option options[MAX_KEYS] = { 0 };

	for (size_t at = 0; keys[at].name; at++)
		options[at] = (struct option){ keys[at].name, keys[at].placeholder != NULL, NULL,
					       OPTION_FIRST + (int)at };
	optind = 0;
	for (int option; (option = option_next(argc, argv, ":", options, failure));) {
		if (option < 0)
			return option;

		const struct key *key = &keys[option - OPTION_FIRST];
		struct failure cause;

		if (option_set(&parser, key, optarg ?: "yes", &cause))
			return fail(failure, -EINVAL, "--%s", cause.text);
		if (config->heap.is_private && key->action != ACTION_SERVE)
			return fail(failure, -EINVAL,
				    "--%s serves no heap, so slub_start() cannot use it",
				    key->name);
		/* --destroy never overrides an action that only reads, such as --inspect. */
		if (key->action != ACTION_SERVE &&
		    (key->action != ACTION_DESTROY || config->action == ACTION_SERVE))
			config->action = key->action;
		if (config->action == ACTION_HELP || config->action == ACTION_VERSION)
			return 0;
	}
	if (optind < argc)
		return fail(failure, -EINVAL, "unexpected argument '%.200s'", argv[optind]);

	int error = config->file ? file_read(&parser, failure) : 0;

	config->heap.debug.has_probability = parser_has(&parser, "fail-probability");
	/* The pool of hugetlb pages was set aside for somebody else. */
	if (config->heap.is_private && !parser_has(&parser, "hugepages") &&
	    !parser_has(&parser, "hugepage-size"))
		config->heap.hugepages = HUGEPAGES_TRANSPARENT;
	error = error ?: parser_check(&parser, failure);
	if (!error && config->action == ACTION_CHECK_CONFIG)
		error = parser_check_start(&parser, failure);
	return error;
}
