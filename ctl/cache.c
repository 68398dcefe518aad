/* The commands for one cache, channel or map, whose name is their first operand. */
#include "base/number.h"
#include "base/quote.h"
#include "client/include/slub.h"
#include "ctl/command.h"
#include "ctl/text.h"
#include "proto/report-json.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>

static const char *cache_name(const struct session *session)
{
	return session->arguments.operands[0];
}

/* Sends a request whose reply has no body, and waits for that reply. */
static int request_send(struct session *session, const Slubd__Request *request,
			struct failure *failure)
{
	AUTO_REPLY Slubd__Reply *reply = NULL;

	return session_call(session, request, SLUBD__REPLY__BODY__NOT_SET, &reply, failure);
}

int cache_look_up(struct session *session, const char *name, Slubd__Reply **found,
		  struct failure *failure)
{
	return session_call(session, REQUEST_WITH(CACHE_FIND, cache_find, .name = bytes_of(name)),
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

/* Starts the sentence or the JSON object that says what was done to a cache, channel or map. */
static void subject_print(const struct session *session, const char *kind, const char *name)
{
	if (session->json) {
		printf("{\"%s\":", kind);
		json_write_string(stdout, name);
	} else {
		printf("the %s %s", kind, TEXT(name));
	}
}

static int debug_parse(const char *text, uint32_t *flags, struct failure *failure)
{
	static const char letters[] = "FZPUTA"; /* in the order of their flags */

	for (const char *at = text; at && *at; at++) {
		const char *letter = strchr(letters, toupper((unsigned char)*at));

		if (!letter)
			return fail_usage(failure,
					  "--debug takes some of the letters %s, not '%.200s'",
					  letters, text);
		*flags |= (uint32_t)SLUB_CONSISTENCY_CHECKS << (letter - letters);
	}
	return 0;
}

int cache_create_run(struct session *session, struct failure *failure)
{
	const struct arguments *arguments = &session->arguments;
	const char *const *options = arguments->options;
	Slubd__CacheOpen open = SLUBD__CACHE_OPEN__INIT;

	if (quotes_enclose(cache_name(session)))
		return fail_usage(failure, "write the cache's name without quotes");
	open.name = bytes_of(cache_name(session));
	open.flags = (options[OPTION_HWCACHE_ALIGN] ? SLUB_HWCACHE_ALIGN : 0) |
		     (options[OPTION_MERGE] ? SLUB_MERGE : 0) |
		     (options[OPTION_NO_MERGE] ? SLUB_NO_MERGE : 0) |
		     (options[OPTION_DMA] ? SLUB_DMA : 0);
	if (argument_size("cache create", arguments->operands[1], &open.size, failure) ||
	    options_exclude(arguments, OPTION(MERGE) | OPTION(NO_MERGE), failure) ||
	    debug_parse(options[OPTION_DEBUG], &open.flags, failure) ||
	    argument_size("--align", options[OPTION_ALIGN] ?: "0", &open.align, failure))
		return EXIT_USAGE;

	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = session_call(session, REQUEST_OF(CACHE_OPEN, cache_open, &open),
				 SLUBD__REPLY__BODY_CACHE, &reply, failure);

	if (error)
		return error;
	subject_print(session, "cache", cache_name(session));
	printf(session->json ? ",\"object_size\":%" PRIu64 "}\n"
			     : " is ready for objects of %" PRIu64 " bytes\n",
	       open.size);
	return 0;
}

static int subject_destroy(struct session *session, const char *kind, const char *name,
			   const Slubd__Request *request, struct failure *failure)
{
	int error = request_send(session, request, failure);

	if (error)
		return error;
	subject_print(session, kind, name);
	puts(session->json ? ",\"destroyed\":true}" : " is destroyed");
	return 0;
}

int cache_destroy_run(struct session *session, struct failure *failure)
{
	AUTO_REPLY Slubd__Reply *found = NULL;
	int error = cache_look_up(session, cache_name(session), &found, failure);

	if (error)
		return error;
	return subject_destroy(session, "cache", cache_name(session),
			       REQUEST_WITH(CACHE_DESTROY, cache_destroy, .cache = found->cache),
			       failure);
}

static int channel_destroy(struct session *session, const char *name, struct failure *failure)
{
	AUTO_REPLY Slubd__Reply *found = NULL;
	/* The request gives no capacity, so it only finds a channel and never creates one. */
	int error = session_call(session,
				 REQUEST_WITH(CHANNEL_OPEN, channel_open, .name = bytes_of(name)),
				 SLUBD__REPLY__BODY_CHANNEL, &found, failure);

	if (error)
		return error;
	return subject_destroy(
		session, "channel", name,
		REQUEST_WITH(CHANNEL_DESTROY, channel_destroy, .channel = found->channel), failure);
}

/* Destroys the channel that has this id, or the one inbox that the reports show under this name. */
static int listed_channel_destroy(struct session *session, const char *name,
				  struct failure *failure)
{
	AUTO_REPLY Slubd__Reply *reply = NULL;
	const Slubd__Channel *found = NULL;
	uint64_t id = 0;
	int error = session_statistics(session, &reply, failure);

	if (error)
		return error;

	bool is_id =
		strncmp(name, "0x", 2) == 0 && !number_parse_hex_too(name, UINT64_MAX, &id) && id;

	for (size_t at = 0; at < reply->statistics->n_channels; at++) {
		const Slubd__Channel *channel = reply->statistics->channels[at];

		if (strcmp(channel->state, "destroyed") == 0 ||
		    (is_id ? channel->id != id
			   : !channel->inbox || strcmp(channel->name, name) != 0))
			continue;
		if (found)
			return fail(
				failure, -EINVAL,
				"several inboxes are shown under that name; give the id of one, "
				"such as 0x%016" PRIx64 ", from slubctl channels",
				found->id);
		found = channel;
	}
	if (!found)
		return fail(failure, -ENOENT, "no channel has that name%s", is_id ? " or id" : "");

	Slubd__ChannelId slot = SLUBD__CHANNEL_ID__INIT;

	slot.index = found->index;
	slot.serial = found->serial;
	return subject_destroy(session, "channel", name,
			       REQUEST_WITH(CHANNEL_DESTROY, channel_destroy, .channel = &slot),
			       failure);
}

int channel_destroy_run(struct session *session, struct failure *failure)
{
	const char *name = session->arguments.operands[0];
	int error = session_for_name(session, name, channel_destroy, failure);

	return error == -ENOENT ? session_for_name(session, name, listed_channel_destroy, failure)
				: error;
}

static int map_destroy(struct session *session, const char *name, struct failure *failure)
{
	return subject_destroy(session, "map", name,
			       REQUEST_WITH(MAP_DESTROY, map_destroy, .name = bytes_of(name)),
			       failure);
}

int maps_destroy_run(struct session *session, struct failure *failure)
{
	return session_for_name(session, session->arguments.operands[0], map_destroy, failure);
}

int cache_limit_run(struct session *session, struct failure *failure)
{
	const char *objects = session->arguments.operands[1];
	Slubd__CacheLimit limit = SLUBD__CACHE_LIMIT__INIT;
	AUTO_REPLY Slubd__Reply *found = NULL;
	int error = argument_number("cache limit", strcasecmp(objects, "none") == 0 ? "0" : objects,
				    0, &limit.objects, failure)
			    ?: cache_look_up(session, cache_name(session), &found, failure);

	if (error)
		return error;
	limit.cache = found->cache;
	/* The daemon keeps 32 bits of a limit, and the output must show what it keeps. */
	limit.objects = MIN(limit.objects, (uint64_t)UINT32_MAX);
	error = request_send(session, REQUEST_OF(CACHE_LIMIT, cache_limit, &limit), failure);
	if (error)
		return error;
	subject_print(session, "cache", cache_name(session));
	if (session->json)
		printf(",\"limit\":%" PRIu64 "}\n", limit.objects);
	else if (limit.objects)
		printf(" stops growing at %" PRIu64 " objects\n", limit.objects);
	else
		puts(" has no limit");
	return 0;
}

/* If the option was given, this fills in `value` and points `*field` to it. */
static int tunable_read(const char *name, const char *text, Slubd__CacheTune__Value *value,
			Slubd__CacheTune__Value **field, struct failure *failure)
{
	uint64_t number = 0;

	if (!text)
		return 0;
	slubd__cache_tune__value__init(value);
	value->automatic = strcasecmp(text, "auto") == 0;
	if (!value->automatic && number_parse(text, UINT32_MAX, &number))
		return fail_usage(failure,
				  "%s takes auto or a whole number below 2^32, not '%.200s'", name,
				  text);
	value->number = (uint32_t)number;
	*field = value;
	return 0;
}

int tune_run(struct session *session, struct failure *failure)
{
	const char *const *options = session->arguments.options;
	Slubd__CacheTune tune = SLUBD__CACHE_TUNE__INIT;
	Slubd__CacheTune__Value limit, batchcount, min_partial;

	if (tunable_read("--limit", options[OPTION_LIMIT], &limit, &tune.limit, failure) ||
	    tunable_read("--batchcount", options[OPTION_BATCHCOUNT], &batchcount, &tune.batchcount,
			 failure) ||
	    tunable_read("--min-partial", options[OPTION_MIN_PARTIAL], &min_partial,
			 &tune.min_partial, failure))
		return EXIT_USAGE;

	AUTO_REPLY Slubd__Reply *found = NULL;
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = cache_look_up(session, cache_name(session), &found, failure);

	if (error)
		return error;
	tune.cache = found->cache;
	if (tune.limit || tune.batchcount || tune.min_partial)
		error = request_send(session, REQUEST_OF(CACHE_TUNE, cache_tune, &tune), failure);
	error = error ?: session_statistics(session, &reply, failure);

	const Slubd__Cache *cache = error ? NULL : cache_among(reply->statistics, found->cache);

	if (!cache)
		return error ?: fail(failure, -ENOENT, "the cache has just been destroyed");
	subject_print(session, "cache", cache_name(session));
	printf(session->json ? ",\"limit\":%u,\"batchcount\":%u,\"min_partial\":%u}\n"
			     : " has limit %u, batchcount %u and min_partial %u\n",
	       cache->cpu_partial, cache->batch, cache->min_partial);
	return 0;
}
