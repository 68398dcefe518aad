#include "ctl/session.h"

#include "base/clock.h"
#include "ctl/text.h"

#include <errno.h>

#define DEFAULT_TIMEOUT (30 * SECOND)

int session_configure(struct session *session, struct failure *failure)
{
	session->json = session->arguments.options[OPTION_JSON];
	session->timeout = DEFAULT_TIMEOUT;
	return connection_init(&session->connection, &session->arguments, failure)
		       ?: option_seconds(&session->arguments, OPTION_TIMEOUT, &session->timeout,
					 failure);
}

/* A long request takes time in proportion to the heap, so no fixed timeout suits it. */
static bool request_is_long(const Slubd__Request *request)
{
	static const char scan[] = "leaks";

	switch (request->body_case) {
	case SLUBD__REQUEST__BODY_CACHE_DESTROY:
	case SLUBD__REQUEST__BODY_CACHE_RESERVE:
	case SLUBD__REQUEST__BODY_CHECK:
	case SLUBD__REQUEST__BODY_SHRINK:
		return true;
	case SLUBD__REQUEST__BODY_REPORT:
		return request->report->name.len == strlen(scan) &&
		       memcmp(request->report->name.data, scan, strlen(scan)) == 0;
	default:
		return false;
	}
}

int session_call(struct session *session, const Slubd__Request *request,
		 Slubd__Reply__BodyCase expected, Slubd__Reply **reply, struct failure *failure)
{
	int64_t deadline = session->timeout ? clock_now() + session->timeout : CALL_FOREVER;
	bool renews = !session->arguments.options[OPTION_TIMEOUT] || request_is_long(request);

	return connection_call(&session->connection, request, expected, reply, deadline,
			       renews ? session->timeout : 0, failure);
}

int session_statistics(struct session *session, Slubd__Reply **reply, struct failure *failure)
{
	return session_call(session, REQUEST_WITH(CENSUS, census), SLUBD__REPLY__BODY_STATISTICS,
			    reply, failure);
}

int session_for_name(struct session *session, const char *name,
		     int (*act)(struct session *session, const char *name, struct failure *failure),
		     struct failure *failure)
{
	AUTO_FREE char *bytes = strdup(name);

	if (!bytes)
		return fail(failure, -ENOMEM, "no memory for the name");

	int result = argument_unescape(bytes) ? act(session, bytes, failure) : -ENOENT;

	return result == -ENOENT ? act(session, name, failure) : result;
}

int session_print(struct session *session, const Slubd__Request *request, struct failure *failure)
{
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = session_call(session, request, SLUBD__REPLY__BODY_OUTPUT, &reply, failure);

	if (error)
		return error;
	text_print_lines(stdout, (const char *)reply->output->text.data, reply->output->text.len);
	return reply->output->problems ? EXIT_FAILURE : EXIT_SUCCESS;
}
