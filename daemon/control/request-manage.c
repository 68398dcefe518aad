/* The handlers of the requests about caches, names and the whole heap, which need no mapping. */
#include "daemon/control/request-handlers.h"
#include "daemon/report/outcome.h"

#include <errno.h>

static void answer_cache(struct answer *answer, struct heap_cache_id id)
{
	answer_pack(answer, REPLY_WITH(CACHE, cache, cache_id, .index = id.index,
				       .serial = id.serial, .alias = id.alias));
}

int handle_cache_open(struct requester *requester, const Slubd__Request *request,
		      struct failure *failure)
{
	const Slubd__CacheOpen *wanted = request->cache_open;
	struct heap_cache_spec spec = { name_from(wanted->name), wanted->size, wanted->align,
					wanted->flags };
	struct heap_cache_id id;
	int error = heap_cache_open(requester->heap, &spec, &id, failure);

	if (!error)
		answer_cache(&requester->answer, id);
	return error;
}

int handle_cache_find(struct requester *requester, const Slubd__Request *request,
		      struct failure *failure)
{
	struct heap_cache_id id;
	int error = heap_cache_find(requester->heap, name_from(request->cache_find->name), &id,
				    failure);

	if (!error)
		answer_cache(&requester->answer, id);
	return error;
}

int handle_cache_destroy(struct requester *requester, const Slubd__Request *request,
			 struct failure *failure)
{
	const Slubd__CacheDestroy *destroy = request->cache_destroy;
	struct request_job job = { .work.kind = HEAP_JOB_CACHE_DESTROY };
	int error = cache_from(destroy->cache, &job.work.cache, failure);

	return error ? error : request_submit(requester, &job, failure);
}

int handle_cache_limit(struct requester *requester, const Slubd__Request *request,
		       struct failure *failure)
{
	const Slubd__CacheLimit *limit = request->cache_limit;
	struct heap_cache_id cache;
	int error = cache_from(limit->cache, &cache, failure);

	return error ?: heap_cache_set_limit(requester->heap, cache, limit->objects, failure);
}

int handle_cache_reserve(struct requester *requester, const Slubd__Request *request,
			 struct failure *failure)
{
	const Slubd__CacheReserve *reserve = request->cache_reserve;
	struct request_job job = { .work.kind = HEAP_JOB_GROW,
				   .work.grow = { .arena = reserve->arena,
						  .for_reserve = true,
						  .reserve = reserve->objects } };
	int error = cache_from(reserve->cache, &job.work.cache, failure);

	return error ? error : request_submit(requester, &job, failure);
}

static uint64_t tunable_from(const Slubd__CacheTune__Value *value)
{
	if (!value)
		return TUNABLE_KEPT;
	return value->automatic ? TUNABLE_AUTOMATIC : value->number;
}

int handle_cache_tune(struct requester *requester, const Slubd__Request *request,
		      struct failure *failure)
{
	const Slubd__CacheTune *tune = request->cache_tune;
	struct heap_tunables tunables = { tunable_from(tune->limit), tunable_from(tune->batchcount),
					  tunable_from(tune->min_partial) };
	struct heap_cache_id cache;

	return cache_from(tune->cache, &cache, failure)
		       ?: heap_cache_tune(requester->heap, cache, &tunables, failure);
}

static int answer_shrunk(struct requester *requester, struct request_job *job)
{
	AUTO_FREE char *text = outcome_of_shrink(&job->work, job->format);

	return answer_output(&requester->answer, text, 0, &job->work.failure);
}

int handle_shrink(struct requester *requester, const Slubd__Request *request,
		  struct failure *failure)
{
	const Slubd__Shrink *shrink = request->shrink;
	struct request_job job = {
		.work.kind = HEAP_JOB_SHRINK,
		.work.shrink = { .every_cache = !shrink->cache, .release = shrink->release },
		.answer = answer_shrunk,
	};
	int error = format_from(shrink->format, &job.format, failure);

	if (!error && shrink->cache)
		error = cache_from(shrink->cache, &job.work.cache, failure);
	return error ? error : request_submit(requester, &job, failure);
}

static int answer_checked(struct requester *requester, struct request_job *job)
{
	AUTO_FREE char *text = outcome_of_check(&job->work.findings, job->format);

	return answer_output(&requester->answer, text, job->work.findings.problems,
			     &job->work.failure);
}

int handle_check(struct requester *requester, const Slubd__Request *request,
		 struct failure *failure)
{
	const Slubd__Check *check = request->check;
	struct request_job job = { .work.kind = HEAP_JOB_CHECK, .answer = answer_checked };
	int error = format_from(check->format, &job.format, failure);

	return error ? error : request_submit(requester, &job, failure);
}

int handle_resize(struct requester *requester, const Slubd__Request *request,
		  struct failure *failure)
{
	enum report_format format;
	int error = format_from(request->resize->format, &format, failure);

	if (!error)
		error = heap_resize(requester->heap, request->resize->size, failure);
	if (error)
		return error;

	Slubd__Resized size = census_size(requester->heap);
	AUTO_FREE char *text = outcome_of_resize(&size, format);

	return answer_output(&requester->answer, text, 0, failure);
}

int handle_lookup(struct requester *requester, const Slubd__Request *request,
		  struct failure *failure)
{
	const Slubd__Lookup *lookup = request->lookup;
	uint64_t ref = lookup->ref;
	int error = heap_lookup(requester->heap, name_from(lookup->name), &ref, failure);

	if (!error)
		answer_pack(&requester->answer, REPLY_WITH(FOUND, found, found, .ref = ref));
	return error;
}

int handle_free_object(struct requester *requester, const Slubd__Request *request,
		       struct failure *failure)
{
	bool dry_run = request->body_case == SLUBD__REQUEST__BODY_FREE_OBJECT_DRY_RUN;
	const Slubd__FreeObject *wanted =
		dry_run ? request->free_object_dry_run : request->free_object;
	struct heap_name name = name_from(wanted->name);
	uint64_t ref = wanted->ref;
	AUTO_MODEL struct model model = { 0 };
	Slubd__Object freed;
	enum report_format format;
	int error = format_from(wanted->format, &format, failure);

	if (!error && !ref == !name.length)
		error = fail(failure, -EINVAL, "name the object by a ref or a name, and not both");
	if (!error && name.length)
		error = heap_lookup(requester->heap, name, &ref, failure);
	/* A script may free many objects, so the message names the one that is missing. */
	if (error == -ENOENT)
		return fail(failure, error,
			    "no object has the name '%.*s'; slubctl names lists them",
			    (int)name.length, name.bytes);
	if (!error)
		error = heap_free_object(requester->heap, ref, dry_run, &model, &freed, failure);
	if (error)
		return error;
	freed.name = model_text(&model, name.bytes, name.length);

	AUTO_FREE char *text = model.starved ? NULL : outcome_of_free(&freed, dry_run, format);

	return answer_output(&requester->answer, text, 0, failure);
}

int handle_free_objects(struct requester *requester, const Slubd__Request *request,
			struct failure *failure)
{
	Slubd__Freed freed;
	int error = heap_free_objects(requester->heap, request->free_objects, &freed, failure);

	if (!error)
		answer_pack(&requester->answer,
			    LOCAL_MESSAGE(Slubd__Reply, slubd__reply,
					  .body_case = SLUBD__REPLY__BODY_FREED, .freed = &freed));
	return error;
}

int handle_channel_open(struct requester *requester, const Slubd__Request *request,
			struct failure *failure)
{
	const Slubd__ChannelOpen *wanted = request->channel_open;
	const Slubd__ChannelKind *kind = wanted->kind;
	struct heap_channel channel = { .capacity = wanted->capacity,
					.is_any_kind = !kind,
					.owner = wanted->owner };

	if (kind)
		channel.flags = (kind->acked ? SHM_CHANNEL_ACKED : 0U) |
				(kind->transient || kind->inbox ? SHM_CHANNEL_TRANSIENT : 0U) |
				(kind->inbox ? SHM_CHANNEL_INBOX : 0U);

	int error = heap_channel_open(requester->heap, name_from(wanted->name), &channel, failure);

	if (!error)
		answer_pack(&requester->answer,
			    REPLY_WITH(CHANNEL, channel, channel_id, .index = channel.id.index,
				       .serial = channel.id.serial,
				       .transient = !!(channel.flags & SHM_CHANNEL_TRANSIENT)));
	return error;
}

int handle_channel_destroy(struct requester *requester, const Slubd__Request *request,
			   struct failure *failure)
{
	const Slubd__ChannelId *channel = request->channel_destroy->channel;

	if (!channel)
		return fail(failure, -EINVAL, "the request names no channel");
	heap_channel_destroy(requester->heap,
			     (struct heap_channel_id){ channel->index, channel->serial });
	return 0;
}

int handle_map_open(struct requester *requester, const Slubd__Request *request,
		    struct failure *failure)
{
	const Slubd__MapOpen *wanted = request->map_open;
	struct heap_map map = { .capacity = wanted->capacity,
				.max_bytes = wanted->max_bytes,
				.evicts = wanted->evicts };
	int error = heap_map_open(requester->heap, name_from(wanted->name), &map, failure);

	/* Whoever knows the seed can choose keys that collide, and only a client needs it. */
	if (requester->remote || !requester->maps_heap)
		map.seed = 0;
	if (!error)
		answer_pack(&requester->answer,
			    REPLY_WITH(MAP, map, map_opened, .index = map.id.index,
				       .serial = map.id.serial, .capacity = (uint32_t)map.capacity,
				       .max_bytes = map.max_bytes, .evicts = map.evicts,
				       .page = map.page, .seed = map.seed));
	return error;
}

int handle_map_destroy(struct requester *requester, const Slubd__Request *request,
		       struct failure *failure)
{
	const Slubd__MapDestroy *wanted = request->map_destroy;
	struct heap_map map = { 0 };
	int error = 0;

	if (wanted->slot)
		map.id = (struct heap_channel_id){ wanted->slot->index, wanted->slot->serial };
	else
		error = heap_map_open(requester->heap, name_from(wanted->name), &map, failure);
	if (!error)
		heap_channel_destroy(requester->heap, map.id);
	return error;
}
