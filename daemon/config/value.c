#include "daemon/config/value.h"

#include "base/size.h"
#include "daemon/control/access.h"
#include "daemon/heap/store/settings.h"

#include <errno.h>
#include <grp.h>
#include <pwd.h>
#include <string.h>
#include <strings.h>

enum {
	MAX_SECONDS = 7 * 24 * 60 * 60,
};

const char *value_read_path(const char *text, void *field)
{
	if (!*text)
		return "a path";
	*(const char **)field = text;
	return NULL;
}

const char *value_read_size(const char *text, void *field)
{
	int error = size_parse(text, field);

	if (error == -ERANGE)
		return "a size below 2^63 bytes";
	return error ? "a size such as 512M or 4G" : NULL;
}

const char *value_read_count(const char *text, void *field)
{
	uint64_t count = strtoull(text, NULL, 10);

	if (!*text || text[strspn(text, "0123456789")] || count > UINT32_MAX)
		return "a whole number below 2^32";
	*(uint64_t *)field = count;
	return NULL;
}

const char *value_read_seconds_as_ms(const char *text, void *field)
{
	char *end;
	double seconds = strtod(text, &end);

	if (!*text || *end || text[strspn(text, "0123456789.")] || seconds > MAX_SECONDS)
		return "seconds, such as 10 or 0.5, up to a week";
	*(uint64_t *)field = (uint64_t)(seconds * 1e6 + 500) / 1000;
	return NULL;
}

const char *value_read_hugepages(const char *text, void *field)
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

const char *value_read_size_classes(const char *text, void *field)
{
	uint64_t *classes = field;

	if (strcasecmp(text, "fine") == 0)
		*classes = SIZE_CLASSES_FINE;
	else if (strcasecmp(text, "kernel") == 0)
		*classes = SIZE_CLASSES_KERNEL;
	else if (strcasecmp(text, "packed") == 0)
		*classes = SIZE_CLASSES_PACKED;
	else
		return "fine, kernel or packed";
	return NULL;
}

const char *value_read_group(const char *text, void *field)
{
	const struct group *group = getgrnam(text);
	uint64_t number = group ? group->gr_gid : GROUP_NONE;

	if ((!group && value_read_count(text, &number)) || number == GROUP_NONE)
		return "the name or number of a group of this system";
	*(gid_t *)field = (gid_t)number;
	return NULL;
}

const char *value_read_object_size(const char *text, void *field)
{
	const uint64_t *size = field;

	if (size_parse(text, field) || !*size || *size > SHM_MAX_SIZE)
		return "a size such as 192 or 4K, from 1 B to 4 TiB";
	return NULL;
}

const char *value_read_align(const char *text, void *field)
{
	const uint64_t *align = field;

	if (size_parse(text, field) || (*align && !is_power_of_two(*align)) ||
	    *align > SHM_BLOCK_SIZE)
		return "0 or a power of two up to 2M";
	return NULL;
}

const char *value_read_switch(const char *text, void *field)
{
	static const char *const words[] = { "no", "yes", "false", "true", "off", "on", "0", "1" };

	for (size_t at = 0; at < ARRAY_SIZE(words); at++)
		if (strcasecmp(text, words[at]) == 0) {
			*(bool *)field = at % 2;
			return NULL;
		}
	return "yes or no";
}

const char *value_read_opposite(const char *text, void *field)
{
	bool wanted;

	if (value_read_switch(text, &wanted))
		return "on or off";
	*(bool *)field = !wanted;
	return NULL;
}

static const char *flag_read(const char *text, uint32_t *flags, uint32_t for_yes, uint32_t for_no)
{
	bool wanted = false;
	const char *expected = value_read_switch(text, &wanted);

	*flags |= wanted ? for_yes : for_no;
	return expected;
}

const char *value_read_hwcache_align(const char *text, void *field)
{
	return flag_read(text, field, SHM_CACHE_HWCACHE_ALIGN, 0);
}

const char *value_read_merge(const char *text, void *field)
{
	return flag_read(text, field, SHM_CACHE_MERGE, SHM_NEVER_MERGE);
}

const char *value_read_dma(const char *text, void *field)
{
	return flag_read(text, field, SHM_CACHE_DMA, 0);
}

const char *value_read_address(const char *text, void *field)
{
	if (!*text)
		return "HOST:PORT, such as 127.0.0.1:9470 or [::1]:9470";
	*(const char **)field = text;
	return NULL;
}

const char *value_read_account(const char *text, void *field)
{
	uint64_t number = (uid_t)-1;
	/* A number is not looked up, which could mean a trip over the network. */
	const struct passwd *account = value_read_count(text, &number) ? getpwnam(text) : NULL;

	if (account)
		number = account->pw_uid;
	if (number == (uid_t)-1)
		return "the name or number of an account of this system";
	*(uid_t *)field = (uid_t)number;
	return NULL;
}

const char *value_read_quota(const char *text, void *field)
{
	if (value_read_size(strcasecmp(text, "none") == 0 ? "0" : text, field))
		return "a size such as 512M or 4G, or none";
	return NULL;
}

const char *value_read_limit(const char *text, void *field)
{
	uint64_t objects = strtoull(text, NULL, 10);

	if (strcasecmp(text, "none") != 0 &&
	    (!*text || text[strspn(text, "0123456789")] || objects > INT64_MAX))
		return "a number of objects below 2^63, or none";
	*(uint64_t *)field = objects;
	return NULL;
}

const char *value_read_reserve(const char *text, void *field)
{
	if (value_read_count(strcasecmp(text, "none") == 0 ? "0" : text, field))
		return "a number of objects below 2^32, or none";
	return NULL;
}

const char *value_read_debug_rules(const char *text, void *field)
{
	if (!*text)
		return "letters and caches, such as FZPU,inode*";
	*(const char **)field = text;
	return NULL;
}

const char *value_read_debug_letters(const char *text, void *field)
{
	struct debug_settings settings = { .rules = text };
	struct failure ignored;

	if (!*text || strpbrk(text, ",;") || debug_settings_check(&settings, &ignored))
		return "some of the letters FZPUTA";
	*(uint32_t *)field |= debug_flags_for(&settings, "");
	return NULL;
}

const char *value_read_probability(const char *text, void *field)
{
	char *end;
	double percent = strtod(text, &end);
	const char *unit = end + strspn(end, " ");
	double parts = percent * DEBUG_CERTAIN / 100;

	if (end == text || end != text + strspn(text, "0123456789.") ||
	    (*unit && strcmp(unit, "%") != 0) || percent > 100 || (parts > 0 && parts < 0.999))
		return "a percentage: 0, or from 0.0001 to 100";
	*(uint64_t *)field = (uint64_t)(parts * 2 + 1) / 2;
	return NULL;
}
