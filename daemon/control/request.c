#include "daemon/control/request-handlers.h"

#include <errno.h>

/* Who may make a request. The strictest is the default. */
enum audience {
	FOR_CLIENTS,   /* local processes that map the heap */
	FOR_OPERATORS, /* it changes something, or forces a sweep outside the budget */
	FOR_ANYONE,
};

static const struct request_kind {
	request_handler *handle;
	enum audience audience;
	bool costly; /* it may take a sweep, a census or a long reply */
} kinds[] = {
	[SLUBD__REQUEST__BODY_HELLO] = { handle_hello, FOR_ANYONE, .costly = false },
	[SLUBD__REQUEST__BODY_REPORT] = { handle_report, FOR_ANYONE, .costly = true },
	[SLUBD__REQUEST__BODY_CENSUS] = { handle_census, FOR_ANYONE, .costly = true },
	[SLUBD__REQUEST__BODY_MAP_SLABS] = { handle_map_slabs, FOR_ANYONE, .costly = true },
	[SLUBD__REQUEST__BODY_CACHE_FIND] = { handle_cache_find, FOR_ANYONE, .costly = false },
	[SLUBD__REQUEST__BODY_LOOKUP] = { handle_lookup, FOR_ANYONE, .costly = false },
	[SLUBD__REQUEST__BODY_CACHE_OPEN] = { handle_cache_open, FOR_OPERATORS, .costly = false },
	[SLUBD__REQUEST__BODY_CACHE_DESTROY] = { handle_cache_destroy, FOR_OPERATORS,
						 .costly = true },
	[SLUBD__REQUEST__BODY_CACHE_LIMIT] = { handle_cache_limit, FOR_OPERATORS, .costly = false },
	[SLUBD__REQUEST__BODY_CACHE_RESERVE] = { handle_cache_reserve, FOR_OPERATORS,
						 .costly = true },
	[SLUBD__REQUEST__BODY_CACHE_TUNE] = { handle_cache_tune, FOR_OPERATORS, .costly = false },
	[SLUBD__REQUEST__BODY_CHANNEL_OPEN] = { handle_channel_open, FOR_OPERATORS,
						.costly = false },
	[SLUBD__REQUEST__BODY_CHANNEL_DESTROY] = { handle_channel_destroy, FOR_OPERATORS,
						   .costly = false },
	[SLUBD__REQUEST__BODY_SHRINK] = { handle_shrink, FOR_OPERATORS, .costly = true },
	[SLUBD__REQUEST__BODY_CHECK] = { handle_check, FOR_OPERATORS, .costly = true },
	[SLUBD__REQUEST__BODY_RESIZE] = { handle_resize, FOR_OPERATORS, .costly = true },
	[SLUBD__REQUEST__BODY_FREE_OBJECT] = { handle_free_object, FOR_OPERATORS, .costly = false },
	[SLUBD__REQUEST__BODY_ATTACH] = { handle_attach, FOR_CLIENTS, .costly = false },
	[SLUBD__REQUEST__BODY_GROW] = { handle_grow, FOR_CLIENTS, .costly = true },
	[SLUBD__REQUEST__BODY_RECOUNT] = { handle_recount, FOR_CLIENTS, .costly = true },
	[SLUBD__REQUEST__BODY_PUBLISH] = { handle_publish, FOR_CLIENTS, .costly = false },
};

struct heap_name name_from(ProtobufCBinaryData name)
{
	return (struct heap_name){ name.len ? (const char *)name.data : "", name.len };
}

int format_from(Slubd__Format wanted, enum report_format *format, struct failure *failure)
{
	if (wanted != SLUBD__FORMAT__FORMAT_TEXT && wanted != SLUBD__FORMAT__FORMAT_JSON)
		return fail(failure, -EINVAL, "there is no format %d; 0 is text and 1 is JSON",
			    (int)wanted);
	*format = wanted == SLUBD__FORMAT__FORMAT_JSON ? REPORT_JSON : REPORT_TEXT;
	return 0;
}

int cache_from(const Slubd__CacheId *wanted, struct heap_cache_id *cache, struct failure *failure)
{
	if (!wanted)
		return fail(failure, -EINVAL, "the request names no cache");
	*cache = (struct heap_cache_id){ wanted->index, wanted->serial, wanted->alias };
	return 0;
}

static void job_free(struct requester *requester)
{
	if (requester->job->work.kind == HEAP_JOB_CHECK)
		findings_deinit(&requester->job->work.findings);
	free(requester->job);
	requester->job = NULL;
}

static void on_job_done(struct heap_job *work)
{
	struct requester *requester = work->context;
	struct request_job *job = requester->job;
	int error = work->error;

	if (!error && job->answer)
		error = job->answer(requester, job);
	else if (!error)
		answer_done(&requester->answer);
	if (error)
		answer_refuse(&requester->answer, error, "%s", work->failure.text);
	job_free(requester);
	requester->answered(requester->context);
}

int request_submit(struct requester *requester, const struct request_job *wanted,
		   struct failure *failure)
{
	struct request_job *job = malloc(sizeof(*job));

	if (!job)
		return fail(failure, -ENOMEM, "slubd has no memory for the request");
	*job = *wanted;
	job->work.done = on_job_done;
	job->work.context = requester;
	requester->job = job;
	heap_submit(requester->heap, &job->work);
	return 0;
}

void request_cancel(struct requester *requester)
{
	if (requester->job) {
		heap_cancel(&requester->job->work);
		job_free(requester);
	}
	query_cancel(requester->query);
	requester->query = NULL;
	answer_deinit(&requester->answer);
}

static int request_admit(const struct requester *requester, enum audience audience,
			 struct failure *failure)
{
	if (audience == FOR_CLIENTS && requester->remote)
		return fail(
			failure, -EPERM,
			"the heap's memory is never served over the network; use the local socket");
	if (audience != FOR_ANYONE && requester->read_only)
		return fail(failure, -EPERM,
			    "this connection is read-only; use the local socket, or TLS with a "
			    "client certificate");
	if (audience == FOR_CLIENTS && !requester->maps_heap)
		return fail(failure, -EPROTO, "this request needs a Hello that named the layout");
	return 0;
}

static int request_dispatch(struct requester *requester, const Slubd__Request *request,
			    struct failure *failure)
{
	size_t body = request->body_case;

	if (!requester->greeted && body != SLUBD__REQUEST__BODY_HELLO)
		return fail(failure, -EPROTO, "the first request must be Hello");
	if (body >= ARRAY_SIZE(kinds) || !kinds[body].handle)
		return fail(failure, -EOPNOTSUPP,
			    "the request is empty, or unknown to slubd " SLUBD_VERSION);

	int error = request_admit(requester, kinds[body].audience, failure);

	return error ? error : kinds[body].handle(requester, request, failure);
}

bool request_is_costly(const uint8_t *bytes, size_t length)
{
	Slubd__Request *request = slubd__request__unpack(NULL, length, bytes);

	if (!request)
		return false;

	size_t body = request->body_case;

	slubd__request__free_unpacked(request, NULL);
	return body < ARRAY_SIZE(kinds) && kinds[body].costly;
}

bool request_handle(struct requester *requester, const uint8_t *bytes, size_t length)
{
	Slubd__Request *request = slubd__request__unpack(NULL, length, bytes);
	struct failure failure;
	int error = request ? request_dispatch(requester, request, &failure)
			    : fail(&failure, -EBADMSG, "the frame is not a Request of slub.proto");

	if (error) {
		answer_refuse(&requester->answer, error, "%s", failure.text);
		requester->answer.last |= !request || !requester->greeted;
	}
	if (request)
		slubd__request__free_unpacked(request, NULL);
	return !requester->job && !requester->query;
}
