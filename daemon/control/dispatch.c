/* Decides who may make each request, and calls its handler. request.h declares the entry points. */
#include "daemon/control/request-handlers.h"

#include <errno.h>

/* The audience says who may make a request. A kind that names none gets the strictest. */
enum audience {
	FOR_CLIENTS,   /* local processes that map the heap */
	FOR_OPERATORS, /* peers that may change the heap, or force an audit outside its budget */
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
	[SLUBD__REQUEST__BODY_MAP_OPEN] = { handle_map_open, FOR_OPERATORS, .costly = false },
	[SLUBD__REQUEST__BODY_MAP_DESTROY] = { handle_map_destroy, FOR_OPERATORS, .costly = false },
	[SLUBD__REQUEST__BODY_SHRINK] = { handle_shrink, FOR_OPERATORS, .costly = true },
	[SLUBD__REQUEST__BODY_CHECK] = { handle_check, FOR_OPERATORS, .costly = true },
	[SLUBD__REQUEST__BODY_RESIZE] = { handle_resize, FOR_OPERATORS, .costly = true },
	[SLUBD__REQUEST__BODY_FREE_OBJECT] = { handle_free_object, FOR_OPERATORS, .costly = false },
	[SLUBD__REQUEST__BODY_FREE_OBJECT_DRY_RUN] = { handle_free_object, FOR_OPERATORS,
						       .costly = false },
	[SLUBD__REQUEST__BODY_FREE_OBJECTS] = { handle_free_objects, FOR_OPERATORS,
						.costly = true },
	[SLUBD__REQUEST__BODY_ATTACH] = { handle_attach, FOR_CLIENTS, .costly = false },
	[SLUBD__REQUEST__BODY_RENAME] = { handle_rename, FOR_CLIENTS, .costly = false },
	[SLUBD__REQUEST__BODY_GROW] = { handle_grow, FOR_CLIENTS, .costly = true },
	[SLUBD__REQUEST__BODY_RECOUNT] = { handle_recount, FOR_CLIENTS, .costly = true },
	[SLUBD__REQUEST__BODY_PUBLISH] = { handle_publish, FOR_CLIENTS, .costly = false },
};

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
	/* The gateway greets for its HTTP peers. A Hello first gets its versions checked. */
	if (body != SLUBD__REQUEST__BODY_HELLO && heap_obstacle(requester->heap))
		return fail(failure, -EBUSY, "%s", heap_obstacle(requester->heap));

	int error = request_admit(requester, kinds[body].audience, failure);

	return error ?: kinds[body].handle(requester, request, failure);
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
	bool ready = !requester->job && !requester->query;

	if (error) {
		answer_refuse(&requester->answer, error, "%s", failure.text);
		requester->answer.last |= !request || !requester->greeted;
	} else if (ready) {
		answer_finish(&requester->answer);
	}
	if (request)
		slubd__request__free_unpacked(request, NULL);
	return ready;
}
