#include "ctl/session.h"

#include "base/clock.h"
#include "ctl/text.h"
#include "proto/address.h"
#include "proto/socket-path.h"

#include <errno.h>

#define DEFAULT_TIMEOUT (30 * SECOND)

static int place_check(const struct arguments *arguments, struct failure *failure)
{
	const char *const *options = arguments->options;
	bool cert = options[OPTION_TLS_CERT], key = options[OPTION_TLS_KEY],
	     ca = options[OPTION_TLS_CA];
	struct sockaddr_un path;
	struct address address;

	if (options[OPTION_SOCKET] && socket_path_set(&path, options[OPTION_SOCKET], failure))
		return EXIT_USAGE;
	if (options[OPTION_HOST] && address_parse(&address, options[OPTION_HOST], failure))
		return EXIT_USAGE;
	if ((cert || key || ca) && !(cert && key && ca && options[OPTION_HOST]))
		return fail_usage(failure,
				  "TLS needs all of --host, --tls-cert, --tls-key and --tls-ca");
	return options_exclude(arguments, OPTION(SOCKET) | OPTION(HOST), failure);
}

int session_configure(struct session *session, struct failure *failure)
{
	session->json = session->arguments.options[OPTION_JSON];
	session->timeout = DEFAULT_TIMEOUT;
	return place_check(&session->arguments, failure)
		       ?: option_seconds(&session->arguments, OPTION_TIMEOUT, &session->timeout,
					 failure);
}

void session_hang_up(struct session *session)
{
	connection_closep(&session->connection);
}

/* Whether its time grows with the heap, so that no timeout would suit every heap. */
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
	const char *const *options = session->arguments.options;
	struct connection_options place = {
		.socket = options[OPTION_SOCKET],
		.host = options[OPTION_HOST],
		.tls_cert = options[OPTION_TLS_CERT],
		.tls_key = options[OPTION_TLS_KEY],
		.tls_ca = options[OPTION_TLS_CA],
	};
	int64_t deadline = session->timeout ? clock_now() + session->timeout : CALL_FOREVER;
	bool renews = !options[OPTION_TIMEOUT] || request_is_long(request);
	int error = session->connection
			    ? 0
			    : connection_open(&session->connection, &place, deadline, failure);

	if (!error)
		error = connection_call(session->connection, request, expected, reply, deadline,
					renews ? session->timeout : 0, failure);
	if (error && !*reply)
		session_hang_up(session);
	return error;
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
