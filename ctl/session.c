#include "ctl/session.h"

#include "base/clock.h"
#include "ctl/text.h"
#include "proto/socket-path.h"
#include "proto/tls.h"

#include <endian.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/x509v3.h>
#include <poll.h>
#include <string.h>

#define DEFAULT_TIMEOUT (30 * SECOND)

enum {
	KEEPALIVE_SECONDS = 30,
};

static int tcp_connect_one(const struct addrinfo *target, int64_t deadline)
{
	AUTO_CLOSE int fd =
		socket(target->ai_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

	if (fd < 0 || (connect(fd, target->ai_addr, target->ai_addrlen) && errno != EINPROGRESS))
		return -errno;

	int error = call_wait(fd, POLLOUT, deadline);
	socklen_t size = sizeof(error);

	if (error)
		return error;
	getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &size);
	setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int));
	/* Keepalives end a long wait for an answer if the daemon's machine has restarted. */
	setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &(int){ 1 }, sizeof(int));
	setsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &(int){ KEEPALIVE_SECONDS }, sizeof(int));
	return error ? -error : fd_take(&fd);
}

/* Returns a socket or a negative errno. */
static int tcp_connect(const struct connection *connection, int64_t deadline,
		       struct failure *failure)
{
	AUTO_ADDRINFO struct addrinfo *found = NULL;
	int result = address_resolve(&connection->address, &found, failure);

	if (result)
		return result;
	for (const struct addrinfo *target = found; target; target = target->ai_next) {
		result = tcp_connect_one(target, deadline);
		if (result >= 0)
			return result;
	}
	return fail(failure, result, "cannot connect to slubd at %s: %s",
		    connection->options[OPTION_HOST], strerror(-result));
}

static int tls_explain(const struct connection *connection, struct failure *failure)
{
	long verdict = SSL_get_verify_result(connection->ssl);
	unsigned long code = ERR_get_error();
	int reason = ERR_GET_REASON(code);

	ERR_clear_error();
	if (verdict != X509_V_OK)
		return fail(failure, -EACCES, "the certificate of %s is not trusted: %s",
			    connection->options[OPTION_HOST],
			    X509_verify_cert_error_string(verdict));
	if (!code || ERR_SYSTEM_ERROR(code) || reason == SSL_R_UNEXPECTED_EOF_WHILE_READING)
		return fail(failure, -ECONNRESET, "slubd closed the connection");
	if (reason >= SSL_AD_REASON_OFFSET)
		return fail(failure, -EACCES, "%s refused this client: %s",
			    connection->options[OPTION_HOST], tls_reason(code));
	return fail(failure, -EPROTO, "TLS with %s failed (%s); does it have a tls-cert?",
		    connection->options[OPTION_HOST], tls_reason(code));
}

/* Handles a call of OpenSSL that gave `result`. Returns 0 when it is time to repeat that call. */
static int tls_wait(const struct connection *connection, int result, int64_t deadline,
		    struct failure *failure)
{
	int need = SSL_get_error(connection->ssl, result);

	if (need != SSL_ERROR_WANT_READ && need != SSL_ERROR_WANT_WRITE)
		return tls_explain(connection, failure);

	int error =
		call_wait(connection->fd, need == SSL_ERROR_WANT_READ ? POLLIN : POLLOUT, deadline);

	return error ? call_fail(failure, error) : 0;
}

static int tls_start(struct connection *connection, int64_t deadline, struct failure *failure)
{
	SSL *ssl = connection->ssl = SSL_new(connection->tls);
	char *host = connection->address.host;
	int error = 0;

	if (!ssl || !SSL_set_fd(ssl, connection->fd))
		return fail(failure, -ENOMEM, "no memory for TLS");
	SSL_set_hostflags(ssl, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS |
				       X509_CHECK_FLAG_NEVER_CHECK_SUBJECT);
	if (!X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(ssl), host) &&
	    (!X509_VERIFY_PARAM_set1_host(SSL_get0_param(ssl), host, 0) ||
	     !SSL_set_tlsext_host_name(ssl, host)))
		return fail(failure, -EINVAL, "no certificate can name the host %s", host);
	ERR_clear_error();
	for (int result; !error && (result = SSL_connect(ssl)) != 1;)
		error = tls_wait(connection, result, deadline, failure);
	return error;
}

static int tls_transfer(const struct connection *connection, bool sending, uint8_t *bytes,
			size_t length, int64_t deadline, struct failure *failure)
{
	int error = 0;

	while (length && !error) {
		int result = sending ? SSL_write(connection->ssl, bytes, (int)length)
				     : SSL_read(connection->ssl, bytes, (int)length);

		if (result > 0) {
			bytes += result;
			length -= (size_t)result;
		} else {
			error = tls_wait(connection, result, deadline, failure);
		}
	}
	return error;
}

static int tls_send(const struct connection *connection, const Slubd__Request *request,
		    int64_t deadline, struct failure *failure)
{
	uint8_t bytes[FRAME_HEADER_SIZE + FRAME_MAX_REQUEST];
	size_t length = slubd__request__get_packed_size(request);
	uint32_t header = htobe32((uint32_t)length);

	if (length > FRAME_MAX_REQUEST)
		return fail(failure, -EINVAL, "the request is above the limit of %d bytes",
			    FRAME_MAX_REQUEST);
	memcpy(bytes, &header, sizeof(header));
	slubd__request__pack(request, bytes + sizeof(header));

	int error =
		tls_transfer(connection, true, bytes, sizeof(header) + length, deadline, failure);

	/* A daemon that refuses the certificate sends its reason before it closes, so read on. */
	return error == -ECONNRESET ? 0 : error;
}

static int tls_receive(const struct connection *connection, Slubd__Reply **reply, int64_t deadline,
		       struct failure *failure)
{
	uint32_t header = 0;
	int error = tls_transfer(connection, false, (uint8_t *)&header, sizeof(header), deadline,
				 failure);
	size_t length = be32toh(header);

	if (error)
		return error;
	if (length <= FRAME_MAX_REPLY) {
		uint8_t *body = malloc(length + 1);

		if (!body)
			return fail(failure, -ENOMEM, "no memory for the reply");
		error = tls_transfer(connection, false, body, length, deadline, failure);
		*reply = error ? NULL : slubd__reply__unpack(NULL, length, body);
		free(body);
		if (error || *reply)
			return error;
	}
	return fail(failure, -EPROTO, "what listens on the socket does not speak as slubd");
}

static int connection_send(struct connection *connection, const Slubd__Request *request,
			   int64_t deadline, struct failure *failure)
{
	connection->stale_at = clock_now() + TCP_IDLE_SECONDS * SECOND / 2;
	return connection->tls ? tls_send(connection, request, deadline, failure)
			       : call_send(connection->fd, request, deadline, failure);
}

static int connection_receive(const struct connection *connection, Slubd__Reply__BodyCase expected,
			      Slubd__Reply **reply, int64_t deadline, struct failure *failure)
{
	int error = connection->tls ? tls_receive(connection, reply, deadline, failure)
				    : call_receive(connection->fd, reply, NULL, deadline, failure);

	return error ?: call_outcome(*reply, expected, failure);
}

static int connection_greet(struct connection *connection, int64_t deadline,
			    struct failure *failure)
{
	const char *host = connection->options[OPTION_HOST];
	const Slubd__Request *hello =
		REQUEST_WITH(HELLO, hello, .protocol_version = PROTOCOL_VERSION);
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = connection_send(connection, hello, deadline, failure)
			    ?: connection_receive(connection, SLUBD__REPLY__BODY_WELCOME, &reply,
						  deadline, failure);

	if (host && !reply && (error == -ECONNRESET || error == -EPROTO))
		return fail(failure, error,
			    "%s did not answer the greeting; is it slubd's --listen address%s?",
			    host, connection->tls ? "" : ", and does it need --tls-cert");
	connection->versions_differ = !error && reply && *reply->welcome->daemon_version &&
				      strcmp(reply->welcome->daemon_version, SLUBD_VERSION) != 0;
	return error;
}

static void connection_hang_up(struct connection *connection)
{
	SSL_free(connection->ssl);
	connection->ssl = NULL;
	fd_closep(&connection->fd);
}

static int connection_open(struct connection *connection, int64_t deadline, struct failure *failure)
{
	const char *const *options = connection->options;
	__attribute__((cleanup(tls_files_deinit))) struct tls_files files = {
		.paths = { options[OPTION_TLS_CERT], options[OPTION_TLS_KEY],
			   options[OPTION_TLS_CA] }
	};
	struct sockaddr_un path;
	int result = connection->tls
			     ? 0
			     : tls_files_read(&files, failure) ?: tls_context_new(&connection->tls, &files, TLS_CLIENT, failure);

	if (result)
		return result;
	connection_hang_up(connection);
	result = options[OPTION_HOST] ? tcp_connect(connection, deadline, failure)
				      : call_find(options[OPTION_SOCKET], &path, deadline, failure);
	if (result < 0)
		return result;
	connection->fd = result;
	result = connection->tls ? tls_start(connection, deadline, failure) : 0;
	return result ?: connection_greet(connection, deadline, failure);
}

/* Waits for the reply to begin, and returns the deadline, which moves `renewal` ahead at each sign
 * of life. The protocol has no "still working", so that sign is a greeting on a new connection. */
static int64_t connection_await(const struct connection *connection, int64_t deadline,
				int64_t renewal)
{
	while (call_wait(connection->fd, POLLIN, deadline - renewal / 2) == -ETIMEDOUT) {
		struct connection probe = { connection->options, connection->address, .fd = -1 };
		struct failure ignored;
		int error = connection_open(&probe, deadline, &ignored);

		connection_close(&probe);
		/* A daemon that refuses because of its limit on connections is running too. */
		if (error && error != -EUSERS)
			break;
		deadline = clock_now() + renewal;
	}
	return deadline;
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
	struct connection *connection = &session->connection;
	int64_t deadline = session->timeout ? clock_now() + session->timeout : CALL_FOREVER;
	bool renews = !connection->options[OPTION_TIMEOUT] || request_is_long(request);
	struct pollfd closed = { .fd = connection->fd, .events = POLLRDHUP };
	int error = 0;

	/* The daemon closes a TCP connection that is idle, so such a one is replaced first. */
	if (connection->fd < 0 || (connection->options[OPTION_HOST] &&
				   (clock_now() > connection->stale_at || poll(&closed, 1, 0) > 0)))
		error = connection_open(connection, deadline, failure);
	error = error ?: connection_send(connection, request, deadline, failure);
	if (!error && renews && session->timeout)
		deadline = connection_await(connection, deadline, session->timeout);
	error = error ?: connection_receive(connection, expected, reply, deadline, failure);
	if (error && !*reply)
		connection_close(connection);
	if (*reply && connection->versions_differ && (error == -EINVAL || error == -EOPNOTSUPP)) {
		struct failure refusal = *failure;

		return fail(failure, error,
			    "%s (the running slubd is not of version " SLUBD_VERSION
			    "; after an upgrade, restart it)",
			    refusal.text);
	}
	return error;
}

int session_configure(struct session *session, struct failure *failure)
{
	const struct arguments *arguments = &session->arguments;
	struct connection *connection = &session->connection;
	const char *const *options = arguments->options;
	bool cert = options[OPTION_TLS_CERT], key = options[OPTION_TLS_KEY],
	     ca = options[OPTION_TLS_CA];
	struct sockaddr_un path;

	session->json = options[OPTION_JSON];
	session->timeout = DEFAULT_TIMEOUT;
	*connection = (struct connection){ .options = options, .fd = -1 };
	if (options[OPTION_SOCKET] && socket_path_set(&path, options[OPTION_SOCKET], failure))
		return EXIT_USAGE;
	if (options[OPTION_HOST] &&
	    address_parse(&connection->address, options[OPTION_HOST], failure))
		return EXIT_USAGE;
	if ((cert || key || ca) && !(cert && key && ca && options[OPTION_HOST]))
		return fail_usage(failure,
				  "TLS needs all of --host, --tls-cert, --tls-key and --tls-ca");
	return options_exclude(arguments, OPTION(SOCKET) | OPTION(HOST), failure)
		       ?: option_seconds(arguments, OPTION_TIMEOUT, &session->timeout, failure);
}

void connection_close(struct connection *connection)
{
	connection_hang_up(connection);
	SSL_CTX_free(connection->tls);
	connection->tls = NULL;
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
