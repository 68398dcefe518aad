/* What the sections of the configuration file mean. */
#include "daemon/config/file.h"
#include "daemon/config/parser.h"
#include "shm/name.h"

#include <errno.h>
#include <string.h>
#include <strings.h>

struct section {
	const char *word;
	/* Gets the rest of the heading. Without this, there must be none. */
	int (*begin)(struct parser *parser, unsigned line, const char *name,
		     struct failure *failure);
	int (*set)(struct parser *parser, unsigned line, const char *name, const char *value,
		   struct failure *failure);
};

/* Finds the key, and notes its line in `lines`. */
static const struct key *key_claim(const struct key_table *table, unsigned *lines, unsigned line,
				   const char *name, struct failure *failure)
{
	const struct key *key = key_find(table, name);

	if (!key || !key_suits_file(key)) {
		key_refuse(table, name, failure);
		return NULL;
	}

	unsigned *first = &lines[key - table->keys];

	if (*first && key->read != value_read_debug_rules) {
		failure_describe(failure, "%s is already set on line %u", key->name, *first);
		return NULL;
	}
	*first = line;
	return key;
}

/* The value is checked by itself, so that it is refused at its line, even if an option wins. */
static int daemon_set(struct parser *parser, unsigned line, const char *name, const char *value,
		      struct failure *failure)
{
	const struct key *key = key_claim(&daemon_keys, parser->lines, line, name, failure);
	struct config alone;

	if (!key)
		return -EINVAL;
	if (key->read == value_read_path && *value != '/')
		return fail(failure, -EINVAL, "%s takes an absolute path, not '%s'", key->name,
			    value);
	if (key->read == value_read_quota && strchr(value, '='))
		return fail(failure, -EINVAL, "write '%s' under [quota]", value);
	if (key_is_text(key))
		value = config_keep(parser->config, value);
	if (!value)
		return fail(failure, -ENOMEM, "no memory for the value");
	config_init(&alone);

	int error = key_read(key, value, &alone, failure) ?: config_check(&alone, failure);

	if (error || parser->is_option[key - daemon_keys.keys])
		return error;
	if (key->read == value_read_debug_rules)
		return config_add_debug(parser->config, value, failure);
	key_copy(key, parser->config, &alone);
	return 0;
}

static int cache_begin(struct parser *parser, unsigned line, const char *name,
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
	if (!config->cache_limits)
		config->cache_limits = calloc(MAX_CACHES, sizeof(*config->cache_limits));
	if (!config->cache_reserves)
		config->cache_reserves = calloc(MAX_CACHES, sizeof(*config->cache_reserves));
	name = config_keep(config, name);
	if (!config->caches || !config->cache_limits || !config->cache_reserves || !name)
		return fail(failure, -ENOMEM, "no memory for the cache");
	config->caches[config->cache_count++].name = (struct heap_name){ name, strlen(name) };
	config->cache_limits[count] = SETTING_UNSET;
	parser->cache_headings[count] = line;
	memset(parser->cache_lines, 0, sizeof(parser->cache_lines));
	return 0;
}

/* Judges the keys so far, so that the line to be blamed is the later of two that conflict. */
static int cache_settle(struct cache_record *record, struct failure *failure)
{
	uint32_t *flags = &record->spec.flags;
	bool limited = record->limit && record->limit != SETTING_UNSET;
	const char *apart = NULL;

	if (limited || record->reserve) {
		*flags |= SHM_NEVER_MERGE;
		apart = limited ? "limit" : "reserve";
	} else if (*flags & (SHM_CACHE_DMA | SHM_DEBUG_FLAGS)) {
		apart = *flags & SHM_CACHE_DMA ? "dma" : "debug";
	}
	if (apart && *flags & SHM_CACHE_MERGE)
		return fail(failure, -EINVAL,
			    "a cache with '%s' needs slabs of its own; drop that or 'merge'",
			    apart);
	if (limited && record->reserve > record->limit)
		return fail(failure, -EINVAL, "the reserve of %lu is above the limit of %lu",
			    record->reserve, record->limit);
	return 0;
}

static int cache_set(struct parser *parser, unsigned line, const char *name, const char *value,
		     struct failure *failure)
{
	const struct key *key = key_claim(&cache_keys, parser->cache_lines, line, name, failure);
	struct config *config = parser->config;
	size_t last = config->cache_count - 1;
	struct cache_record record = { config->caches[last], config->cache_limits[last],
				       config->cache_reserves[last] };

	if (!key || key_read(key, value, &record, failure) || cache_settle(&record, failure))
		return -EINVAL;
	config->caches[last] = record.spec;
	config->cache_limits[last] = record.limit;
	config->cache_reserves[last] = record.reserve;
	return 0;
}

int parser_add_quota(struct parser *parser, unsigned line, const char *account, const char *size,
		     struct failure *failure)
{
	struct heap_quotas *quotas = &parser->config->quotas;
	struct account_quota quota = { 0 };
	const char *expected = value_read_account(account, &quota.uid);
	size_t at = 0;

	if (expected && line && key_find(&daemon_keys, account))
		return key_refuse(&daemon_keys, account, failure);
	if (expected)
		return fail(failure, -EINVAL, "quota takes %s, not '%.200s'", expected, account);
	expected = value_read_quota(size, &quota.bytes);
	if (expected)
		return fail(failure, -EINVAL, "quota takes %s, not '%.200s'", expected, size);
	while (at < quotas->account_count && quotas->accounts[at].uid != quota.uid)
		at++;
	if (at == MAX_QUOTAS)
		return fail(failure, -EINVAL, "quota can be set for at most %d accounts",
			    MAX_QUOTAS);
	if (parser->quota_lines[at])
		return fail(failure, -EINVAL, "the quota of %s is already set on line %u", account,
			    parser->quota_lines[at]);
	if (!quotas->accounts)
		quotas->accounts = calloc(MAX_QUOTAS, sizeof(*quotas->accounts));
	if (!quotas->accounts)
		return fail(failure, -ENOMEM, "no memory for the quotas");
	parser->quota_lines[at] = line;
	if (!line || at == quotas->account_count)
		quotas->accounts[at] = quota;
	quotas->account_count = MAX(quotas->account_count, at + 1);
	return 0;
}

/* The first also has the lines before any heading. */
static const struct section sections[] = {
	{ "slubd", .set = daemon_set },
	{ "quota", .set = parser_add_quota },
	{ "cache", cache_begin, cache_set },
};

static int on_heading(void *context, unsigned line, const char *text, struct failure *failure)
{
	struct parser *parser = context;
	size_t length = strcspn(text, " \t");
	const char *name = text + length + strspn(text + length, " \t");

	for (size_t at = 0; at < ARRAY_SIZE(sections); at++) {
		const struct section *section = &sections[at];

		if (strlen(section->word) != length ||
		    strncasecmp(text, section->word, length) != 0 || (*name && !section->begin))
			continue;
		parser->section = section;
		return section->begin ? section->begin(parser, line, name, failure) : 0;
	}
	return fail(failure, -EINVAL,
		    "unknown section [%s]; there are [slubd], [quota] and [cache NAME]", text);
}

static int on_setting(void *context, unsigned line, const char *name, const char *value,
		      struct failure *failure)
{
	struct parser *parser = context;

	return parser->section->set(parser, line, name, value, failure);
}

int parser_read_file(struct parser *parser, struct failure *failure)
{
	static const struct config_file_handler handler = { on_heading, on_setting };

	parser->section = &sections[0];
	return config_file_read(parser->config->file, &handler, parser, failure);
}
