#include "daemon/heap/store/debug-rules.h"

#include "base/quote.h"

#include <ctype.h>
#include <errno.h>
#include <fnmatch.h>
#include <string.h>

/* The letters are in the order of their SHM_DEBUG_ flags. */
static const char letters[] = "FZPUTA";

static_assert(SHM_DEBUG_CHECKS << (sizeof(letters) - 2) == SHM_DEBUG_FAIL, "the letters' order");

/* As in Linux's slub_debug, an empty list of letters selects FZPU, and '-' selects nothing. */
static int letters_read(const char *text, uint32_t *flags, struct failure *failure)
{
	*flags = *text ? 0 : SHM_DEBUG_CHECKS | SHM_DEBUG_STORED;
	if (strcmp(text, "-") == 0)
		return 0;
	for (; *text; text++) {
		const char *letter = strchr(letters, toupper((unsigned char)*text));

		if (!letter)
			return fail(failure, -EINVAL,
				    "--debug has the unknown letter '%c'; write some of %s first, "
				    "then a comma and the caches",
				    *text, letters);
		*flags |= (uint32_t)SHM_DEBUG_CHECKS << (letter - letters);
	}
	return 0;
}

static char *field_next(char **rest, const char *separator)
{
	char *field = strsep(rest, separator);

	if (!field)
		return NULL;
	field += strspn(field, " \t");
	for (size_t length = strlen(field); length && isblank((unsigned char)field[length - 1]);)
		field[--length] = '\0';
	return field;
}

/* A cache's name may have a quote, but in a pattern one is far more often meant as in a shell. */
static int quotes_refuse(const char *rules, struct failure *failure)
{
	for (const char *at = rules; *at; at += at[0] == '\\' && at[1] ? 2 : 1)
		if (quote_length(at))
			return fail(
				failure, -EINVAL,
				"--debug has a quote in %.200s; write it as in FZPU,inode*, and a "
				"quote in a cache's name after a backslash",
				rules);
	return 0;
}

/* A pattern that can match no cache would turn debugging off without a word. */
static int pattern_check(const char *pattern, struct failure *failure)
{
	if (!*pattern)
		return fail(failure, -EINVAL, "--debug has a comma with no cache after it");
	for (const char *at = pattern; *at; at++)
		if (*at == '/' || (unsigned char)*at <= ' ' || (unsigned char)*at > '~')
			return fail(failure, -EINVAL,
				    "--debug has the pattern '%.200s', but a cache's name is ASCII "
				    "without spaces or '/'; put commas between patterns",
				    pattern);
	return 0;
}

static int rules_apply(const char *rules, const char *name, uint32_t *flags,
		       struct failure *failure)
{
	char copy[DEBUG_RULES_LENGTH + 1];
	char *rest = copy;
	bool matched = false;

	*flags = 0;
	if (!rules || !*rules)
		return 0;
	if (!memccpy(copy, rules, 0, sizeof(copy)))
		return fail(failure, -EINVAL, "--debug is longer than %d bytes",
			    DEBUG_RULES_LENGTH);
	for (char *block; (block = field_next(&rest, ";"));) {
		uint32_t wanted;

		if (!*block)
			continue;

		int error = letters_read(field_next(&block, ","), &wanted, failure);

		if (error)
			return error;
		if (!block && !matched)
			*flags = wanted;
		for (const char *pattern; (pattern = field_next(&block, ","));) {
			if (pattern_check(pattern, failure))
				return -EINVAL;
			if (!matched && fnmatch(pattern, name, 0) == 0) {
				*flags = wanted;
				matched = true;
			}
		}
	}
	return 0;
}

int debug_settings_check(const struct debug_settings *settings, struct failure *failure)
{
	uint32_t flags;

	if (settings->fail_probability > DEBUG_CERTAIN)
		return fail(failure, -EINVAL, "--fail-probability must be from 0 to 100");
	if (settings->fail_interval > UINT32_MAX)
		return fail(failure, -EINVAL, "--fail-interval must be at most %u", UINT32_MAX);
	return quotes_refuse(settings->rules ?: "", failure)
		       ?: rules_apply(settings->rules, "", &flags, failure);
}

uint32_t debug_flags_for(const struct debug_settings *settings, const char *cache_name)
{
	struct failure failure;
	uint32_t flags;

	rules_apply(settings->rules, cache_name, &flags, &failure);
	return flags | (settings->zero_on_free ? SHM_DEBUG_ZERO : 0);
}

struct shm_injection debug_injection(const struct debug_settings *settings)
{
	uint32_t otherwise = settings->fail_interval ? DEBUG_CERTAIN : 0;

	return (struct shm_injection){
		.per_million = settings->has_probability ? (uint32_t)settings->fail_probability
							 : otherwise,
		.interval = (uint32_t)settings->fail_interval,
		.count = settings->fail_count ?: UINT64_MAX,
		.seed = settings->fail_seed,
	};
}
