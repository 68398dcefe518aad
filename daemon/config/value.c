/* Reads each type of value that a key can take. It knows no key by name. */
#include "base/clock.h"
#include "base/number.h"
#include "base/quote.h"
#include "base/size.h"
#include "daemon/config/key.h"

#include <errno.h>
#include <grp.h>
#include <pwd.h>
#include <string.h>
#include <strings.h>

#define MAX_DURATION (SECOND * 7 * 24 * 60 * 60)

/* Returns 1 for yes, 0 for no, and -1 for any other word. */
static int switch_parse(const char *text)
{
	return choice_find(text, CHOICES("no", "yes", "false", "true", "off", "on", "0", "1")) % 2;
}

static const char *flag_read(const char *text, uint32_t *flags, uint32_t for_yes, uint32_t for_no)
{
	*flags |= switch_parse(text) == 1 ? for_yes : for_no;
	return switch_parse(text) < 0 ? "yes or no" : NULL;
}

static const char *debug_letters_read(const char *text, uint32_t *flags)
{
	struct debug_settings settings = { .rules = text };
	struct failure ignored;

	if (!*text || strpbrk(text, ",;") || debug_settings_check(&settings, &ignored))
		return "some of the letters FZPUTA";
	*flags |= debug_flags_for(&settings, "");
	return NULL;
}

static const char *group_read(const char *text, gid_t *gid)
{
	const struct group *group = getgrnam(text);
	uint64_t number = GROUP_NONE;

	number_parse(text, UINT32_MAX, &number);
	*gid = group ? group->gr_gid : (gid_t)number;
	return *gid == GROUP_NONE ? "the name or number of a group of this system" : NULL;
}

static const char *account_read(const char *text, uid_t *uid)
{
	uint64_t number = (uid_t)-1;
	/* A number is not looked up, because a lookup may have to wait for the network. */
	const struct passwd *account =
		number_parse(text, UINT32_MAX, &number) ? getpwnam(text) : NULL;

	*uid = account ? account->pw_uid : (uid_t)number;
	return *uid == (uid_t)-1 ? "the name or number of an account of this system" : NULL;
}

/* Stores the value in `field` and returns NULL, or returns a description of what it expected. */
static const char *value_read(enum value_type type, const char *text, void *field)
{
	const char *text_or_zero = strcasecmp(text, "none") == 0 ? "0" : text;
	uint64_t *number = field;
	int64_t duration;
	int result;

	switch (type) {
	case VALUE_NONE:
		break;
	case VALUE_PATH:
		*(const char **)field = text;
		return *text ? NULL : "a path";
	case VALUE_ADDRESS:
		*(const char **)field = text;
		return *text ? NULL : "HOST:PORT, such as 127.0.0.1:9470 or [::1]:9470";
	case VALUE_DEBUG_RULES:
		*(const char **)field = text;
		return *text ? NULL : "letters and caches, such as FZPU,inode*";
	case VALUE_SIZE:
		result = size_parse(text, number);
		if (result == -ERANGE)
			return "a size below 2^63 bytes";
		return result ? "a size such as 512M or 4G" : NULL;
	case VALUE_OBJECT_SIZE:
		if (size_parse(text, number) || !*number || *number > SHM_MAX_SIZE)
			return "a size such as 192 or 4K, from 1 B to 4 TiB";
		break;
	case VALUE_ALIGN:
		if (size_parse(text, number) || (*number && !is_power_of_two(*number)) ||
		    *number > SHM_BLOCK_SIZE)
			return "0 or a power of two up to 2M";
		break;
	case VALUE_QUOTA:
		return size_parse(text_or_zero, number) ? "a size such as 512M or 4G, or none"
							: NULL;
	case VALUE_COUNT:
		return number_parse(text, UINT32_MAX, number) ? "a whole number below 2^32" : NULL;
	case VALUE_LIMIT:
		if (number_parse(text_or_zero, INT64_MAX, number))
			return "a number of objects below 2^63, or none";
		break;
	case VALUE_RESERVE:
		if (number_parse(text_or_zero, UINT32_MAX, number))
			return "a number of objects below 2^32, or none";
		break;
	case VALUE_SECONDS:
		if (duration_parse(text, MAX_DURATION, &duration))
			return "seconds, such as 10 or 0.5, up to a week";
		*number = (uint64_t)((duration + MILLISECOND / 2) / MILLISECOND);
		break;
	case VALUE_PROBABILITY:
		if (percentage_parse(text, DEBUG_CERTAIN, number))
			return "a percentage: 0, or from 0.0001 to 100";
		break;
	case VALUE_SIZE_CLASSES:
		result = choice_find(text, CHOICES("fine", "kernel", "packed"));
		*number = SIZE_CLASSES_FINE + (uint64_t)result;
		return result < 0 ? "fine, kernel or packed" : NULL;
	case VALUE_HWCACHE_ALIGN:
		return flag_read(text, field, SHM_CACHE_HWCACHE_ALIGN, 0);
	case VALUE_MERGE:
		return flag_read(text, field, SHM_CACHE_MERGE, SHM_NEVER_MERGE);
	case VALUE_DMA:
		return flag_read(text, field, SHM_CACHE_DMA, 0);
	case VALUE_DEBUG_LETTERS:
		return debug_letters_read(text, field);
	case VALUE_SWITCH:
		*(bool *)field = switch_parse(text) == 1;
		return switch_parse(text) < 0 ? "yes or no" : NULL;
	case VALUE_NEGATED_SWITCH:
		*(bool *)field = switch_parse(text) == 0;
		return switch_parse(text) < 0 ? "on or off" : NULL;
	case VALUE_HUGEPAGES:
		result = choice_find(
			text,
			CHOICES([HUGEPAGES_AUTO] = "auto", [HUGEPAGES_REQUIRE] = "require",
				[HUGEPAGES_OFF] = "off", [HUGEPAGES_TRANSPARENT] = "transparent"));
		*(enum hugepages *)field = (enum hugepages)result;
		return result < 0 ? "auto, require, transparent or off" : NULL;
	case VALUE_GROUP:
		return group_read(text, field);
	case VALUE_ACCOUNT:
		return account_read(text, field);
	}
	return NULL;
}

int key_read(const struct key *key, const char *value, void *record, struct failure *failure)
{
	/* A path or a host would take the quotes in. The debug rules have a check of their own. */
	if (key->type != VALUE_DEBUG_RULES && (quote_length(value) || quote_ends(value)))
		return fail(failure, -EINVAL,
			    "%s has a quote as part of its value %.200s; remove it", key->name,
			    value);

	const char *expected = value_read(key->type, value, (char *)record + key->offset);

	if (expected)
		return fail(failure, -EINVAL, "%s takes %s, not '%.200s'", key->name, expected,
			    value);
	return 0;
}
