/* The commands for one cache, whose name is their first operand. */
#include "ctl/cache.h"

#include "client/include/slub.h"
#include "ctl/command.h"
#include "ctl/report.h"
#include "ctl/text.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>

static const char *cache_name(const struct session *session)
{
	return session->arguments.operands[0];
}

int cache_look_up(struct session *session, const char *name, Slubd__Reply **found,
		  struct failure *failure)
{
	Slubd__CacheFind find = SLUBD__CACHE_FIND__INIT;

	find.name = bytes_of(name);
	return session_call(session, REQUEST_OF(CACHE_FIND, cache_find, &find),
			    SLUBD__REPLY__BODY_CACHE, found, failure);
}

const Slubd__Cache *cache_among(const Slubd__Statistics *statistics, const Slubd__CacheId *id)
{
	for (size_t at = 0; at < statistics->n_caches; at++)
		if (statistics->caches[at]->index == id->index &&
		    statistics->caches[at]->serial == id->serial)
			return statistics->caches[at];
	return NULL;
}

void cache_print_subject(const struct session *session)
{
	if (session->json) {
		fputs("{\"cache\":", stdout);
		text_print_quoted(stdout, cache_name(session));
	} else {
		printf("the cache %s", TEXT(cache_name(session)));
	}
}

static int debug_parse(const char *text, uint32_t *flags, struct failure *failure)
{
	static const char letters[] = "FZPUTA"; /* in the order of their flags */
	const char *at = text;

	for (const char *letter; *at && (letter = strchr(letters, toupper((unsigned char)*at)));
	     at++)
		*flags |= (uint32_t)SLUB_CONSISTENCY_CHECKS << (letter - letters);
	if (*at || !*text)
		return fail_usage(failure, "--debug takes some of the letters %s, not '%.200s'",
				  letters, text);
	return 0;
}

int cache_create_run(struct session *session, struct failure *failure)
{
	const struct arguments *arguments = &session->arguments;
	const char *align = arguments->options[OPTION_ALIGN];
	Slubd__CacheOpen open = SLUBD__CACHE_OPEN__INIT;
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = argument_size("cache create", arguments->operands[1], &open.size, failure);

	open.name = bytes_of(cache_name(session));
	open.flags = (arguments->options[OPTION_HWCACHE_ALIGN] ? SLUB_HWCACHE_ALIGN : 0) |
		     (arguments->options[OPTION_MERGE] ? SLUB_MERGE : 0) |
		     (arguments->options[OPTION_NO_MERGE] ? SLUB_NO_MERGE : 0) |
		     (arguments->options[OPTION_DMA] ? SLUB_DMA : 0);
	if (!error)
		error = options_exclude(arguments, OPTION(MERGE) | OPTION(NO_MERGE), failure);
	if (!error && arguments->options[OPTION_DEBUG])
		error = debug_parse(arguments->options[OPTION_DEBUG], &open.flags, failure);
	if (!error && align)
		error = argument_size("--align", align, &open.align, failure);
	if (!error)
		error = session_call(session, REQUEST_OF(CACHE_OPEN, cache_open, &open),
				     SLUBD__REPLY__BODY_CACHE, &reply, failure);
	if (error)
		return error;
	cache_print_subject(session);
	if (session->json)
		printf(",\"object_size\":%" PRIu64 "}\n", open.size);
	else
		printf(" is ready for objects of %" PRIu64 " bytes\n", open.size);
	return 0;
}

int cache_destroy_run(struct session *session, struct failure *failure)
{
	Slubd__CacheDestroy destroy = SLUBD__CACHE_DESTROY__INIT;
	AUTO_REPLY Slubd__Reply *found = NULL;
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = cache_look_up(session, cache_name(session), &found, failure);

	if (error)
		return error;
	destroy.cache = found->cache;
	error = session_call(session, REQUEST_OF(CACHE_DESTROY, cache_destroy, &destroy),
			     SLUBD__REPLY__BODY__NOT_SET, &reply, failure);
	if (error)
		return error;
	cache_print_subject(session);
	puts(session->json ? ",\"destroyed\":true}" : " is destroyed");
	return 0;
}

int cache_shrink_run(struct session *session, struct failure *failure)
{
	Slubd__Shrink shrink = SLUBD__SHRINK__INIT;
	AUTO_REPLY Slubd__Reply *found = NULL;
	int error = cache_look_up(session, cache_name(session), &found, failure);

	if (error)
		return error;
	shrink.cache = found->cache;
	shrink.format = session_format(session);
	shrink.release = session->arguments.options[OPTION_RELEASE] != NULL;
	return session_print(session, REQUEST_OF(SHRINK, shrink, &shrink), failure);
}

int cache_show_run(struct session *session, struct failure *failure)
{
	const char *name = cache_name(session), *attribute = session->arguments.operands[1];
	char path[FRAME_MAX_REQUEST + 1];

	if (!*name || strchr(name, '/'))
		return fail(failure, -ENOENT, "no cache is named '%.200s'", name);
	snprintf(path, sizeof(path), "slab/%s%s%s", name, attribute ? "/" : "", attribute ?: "");
	return report_print(session, path, failure);
}

int cache_limit_run(struct session *session, struct failure *failure)
{
	const char *objects = session->arguments.operands[1];
	Slubd__CacheLimit limit = SLUBD__CACHE_LIMIT__INIT;
	AUTO_REPLY Slubd__Reply *found = NULL;
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = argument_number("cache limit", strcasecmp(objects, "none") == 0 ? "0" : objects,
				    0, &limit.objects, failure)
			    ?: cache_look_up(session, cache_name(session), &found, failure);

	if (error)
		return error;
	limit.cache = found->cache;
	limit.objects = MIN(limit.objects, (uint64_t)UINT32_MAX); /* as the daemon keeps it */
	error = session_call(session, REQUEST_OF(CACHE_LIMIT, cache_limit, &limit),
			     SLUBD__REPLY__BODY__NOT_SET, &reply, failure);
	if (error)
		return error;
	cache_print_subject(session);
	if (session->json)
		printf(",\"limit\":%" PRIu64 "}\n", limit.objects);
	else if (limit.objects)
		printf(" stops growing at %" PRIu64 " objects\n", limit.objects);
	else
		puts(" has no limit");
	return 0;
}
