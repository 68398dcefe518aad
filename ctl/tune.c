/* The command that sets and shows a cache's tunables. */
#include "ctl/cache.h"
#include "ctl/command.h"

#include <errno.h>

struct tunable {
	enum option_id option;
	const char *name;
	Slubd__CacheTune__Value **field;
	Slubd__CacheTune__Value value;
};

static int tunable_read(const struct arguments *arguments, struct tunable *tunable,
			struct failure *failure)
{
	const char *text = arguments->options[tunable->option];
	uint64_t number = 0;

	if (!text)
		return 0;
	slubd__cache_tune__value__init(&tunable->value);
	tunable->value.automatic = strcasecmp(text, "auto") == 0;
	if (!tunable->value.automatic &&
	    (argument_number(tunable->name, text, 0, &number, failure) || number > UINT32_MAX))
		return fail_usage(failure,
				  "%s takes auto or a whole number below 2^32, not '%.200s'",
				  tunable->name, text);
	tunable->value.number = (uint32_t)number;
	*tunable->field = &tunable->value;
	return 0;
}

static int tunables_print(struct session *session, const Slubd__CacheId *id,
			  struct failure *failure)
{
	Slubd__Census census = SLUBD__CENSUS__INIT;
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = session_call(session, REQUEST_OF(CENSUS, census, &census),
				 SLUBD__REPLY__BODY_STATISTICS, &reply, failure);
	const Slubd__Cache *cache = error ? NULL : cache_among(reply->statistics, id);

	if (!cache)
		return error ?: fail(failure, -ENOENT, "the cache has just been destroyed");
	cache_print_subject(session);
	printf(session->json ? ",\"limit\":%u,\"batchcount\":%u,\"min_partial\":%u}\n"
			     : " has limit %u, batchcount %u and min_partial %u\n",
	       cache->cpu_partial, cache->batch, cache->min_partial);
	return 0;
}

int tune_run(struct session *session, struct failure *failure)
{
	Slubd__CacheTune tune = SLUBD__CACHE_TUNE__INIT;
	struct tunable tunables[] = {
		{ OPTION_LIMIT, "--limit", .field = &tune.limit },
		{ OPTION_BATCHCOUNT, "--batchcount", .field = &tune.batchcount },
		{ OPTION_MIN_PARTIAL, "--min-partial", .field = &tune.min_partial },
	};
	AUTO_REPLY Slubd__Reply *found = NULL;
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = 0;

	for (size_t at = 0; !error && at < ARRAY_SIZE(tunables); at++)
		error = tunable_read(&session->arguments, &tunables[at], failure);
	if (!error)
		error = cache_look_up(session, session->arguments.operands[0], &found, failure);
	if (error)
		return error;
	tune.cache = found->cache;
	if (tune.limit || tune.batchcount || tune.min_partial)
		error = session_call(session, REQUEST_OF(CACHE_TUNE, cache_tune, &tune),
				     SLUBD__REPLY__BODY__NOT_SET, &reply, failure);
	return error ?: tunables_print(session, found->cache, failure);
}
