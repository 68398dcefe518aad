#include "ctl/connection.h"

#include "base/clock.h"
#include "proto/address.h"
#include "proto/tls.h"

#include <endian.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/x509v3.h>
#include <poll.h>
#include <string.h>

enum {
	KEEPALIVE_SECONDS = 30,
};

struct connection {
	struct connection_options options;
	struct address address;
	int fd;
	SSL_CTX *tls;
	SSL *session;
	int64_t stale_at; /* from when the daemon may be about to hang up */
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
	/* A long wait for an answer must end if the daemon's machine has restarted meanwhile. */
	setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &(int){ 1 }, sizeof(int));
	setsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &(int){ KEEPALIVE_SECONDS }, sizeof(int));
	return error ? -error : fd_take(&fd);
}

static int tcp_connect(struct connection *connection, int64_t deadline, struct failure *failure)
{
	AUTO_ADDRINFO struct addrinfo *found = NULL;
	int result = address_resolve(&connection->address, &found, failure);

	if (result)
		return result;
	for (const struct addrinfo *target = found; target; target = target->ai_next) {
		result = tcp_connect_one(target, deadline);
		if (result >= 0) {
			connection->fd = result;
			return 0;
		}
	}
	return fail(failure, result, "cannot connect to slubd at %s: %s", connection->options.host,
		    strerror(-result));
}

static int session_explain(const struct connection *connection, struct failure *failure)
{
	long verdict = SSL_get_verify_result(connection->session);
	unsigned long code = ERR_get_error();
	int reason = ERR_GET_REASON(code);

	ERR_clear_error();
	if (verdict != X509_V_OK)
		return fail(failure, -EACCES, "the certificate of %s is not trusted: %s",
			    connection->options.host, X509_verify_cert_error_string(verdict));
	if (!code || ERR_SYSTEM_ERROR(code) || reason == SSL_R_UNEXPECTED_EOF_WHILE_READING)
		return fail(failure, -ECONNRESET, "slubd closed the connection");
	if (reason >= SSL_AD_REASON_OFFSET)
		return fail(failure, -EACCES, "%s refused this client: %s",
			    connection->options.host, tls_reason(code));
	return fail(failure, -EPROTO, "TLS with %s failed (%s); does it have a tls-cert?",
		    connection->options.host, tls_reason(code));
}

/* After a call of OpenSSL that gave `result`: returns 0 when it is time to repeat the call. */
static int session_wait(const struct connection *connection, int result, int64_t deadline,
			struct failure *failure)
{
	int need = SSL_get_error(connection->session, result);

	if (need != SSL_ERROR_WANT_READ && need != SSL_ERROR_WANT_WRITE)
		return session_explain(connection, failure);

	int error =
		call_wait(connection->fd, need == SSL_ERROR_WANT_READ ? POLLIN : POLLOUT, deadline);

	return error ? call_fail(failure, error) : 0;
}

static int session_start(struct connection *connection, int64_t deadline, struct failure *failure)
{
	SSL *session = connection->session = SSL_new(connection->tls);
	char *host = connection->address.host;
	int error = 0;

	if (!session || !SSL_set_fd(session, connection->fd))
		return fail(failure, -ENOMEM, "no memory for TLS");
	SSL_set_hostflags(session, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS |
					   X509_CHECK_FLAG_NEVER_CHECK_SUBJECT);
	if (!X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(session), host) &&
	    (!X509_VERIFY_PARAM_set1_host(SSL_get0_param(session), host, 0) ||
	     !SSL_set_tlsext_host_name(session, host)))
		return fail(failure, -EINVAL, "no certificate can name the host %s", host);
	ERR_clear_error();
	for (int result; !error && (result = SSL_connect(session)) != 1;)
		error = session_wait(connection, result, deadline, failure);
	return error;
}

static int session_move(const struct connection *connection, bool sending, uint8_t *bytes,
			size_t length, int64_t deadline, struct failure *failure)
{
	int error = 0;

	while (length && !error) {
		int result = sending ? SSL_write(connection->session, bytes, (int)length)
				     : SSL_read(connection->session, bytes, (int)length);

		if (result > 0) {
			bytes += result;
			length -= (size_t)result;
		} else {
			error = session_wait(connection, result, deadline, failure);
		}
	}
	return error;
}

static int session_send(const struct connection *connection, const Slubd__Request *request,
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
		session_move(connection, true, bytes, sizeof(header) + length, deadline, failure);

	/* A daemon that refuses the certificate has left its reason to be read. */
	return error == -ECONNRESET ? 0 : error;
}

static int session_receive(const struct connection *connection, Slubd__Reply **reply,
			   int64_t deadline, struct failure *failure)
{
	uint32_t header = 0;
	int error = session_move(connection, false, (uint8_t *)&header, sizeof(header), deadline,
				 failure);
	size_t length = be32toh(header);

	if (error)
		return error;
	if (length <= FRAME_MAX_REPLY) {
		uint8_t *body = malloc(length + 1);

		if (!body)
			return fail(failure, -ENOMEM, "no memory for the reply");
		error = session_move(connection, false, body, length, deadline, failure);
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
	return connection->tls ? session_send(connection, request, deadline, failure)
			       : call_send(connection->fd, request, deadline, failure);
}

static int connection_receive(const struct connection *connection, Slubd__Reply__BodyCase expected,
			      Slubd__Reply **reply, int64_t deadline, struct failure *failure)
{
	int error = connection->tls ? session_receive(connection, reply, deadline, failure)
				    : call_receive(connection->fd, reply, NULL, deadline, failure);

	return error ?: call_outcome(*reply, expected, failure);
}

static int connection_greet(struct connection *connection, int64_t deadline,
			    struct failure *failure)
{
	Slubd__Hello hello = SLUBD__HELLO__INIT;
	Slubd__Request request = SLUBD__REQUEST__INIT;
	AUTO_REPLY Slubd__Reply *reply = NULL;

	hello.protocol_version = PROTOCOL_VERSION;
	request.body_case = SLUBD__REQUEST__BODY_HELLO;
	request.hello = &hello;

	int error = connection_send(connection, &request, deadline, failure)
			    ?: connection_receive(connection, SLUBD__REPLY__BODY_WELCOME, &reply,
						  deadline, failure);

	if (connection->options.host && !reply && (error == -ECONNRESET || error == -EPROTO))
		return fail(failure, error, "%s did not answer the greeting; is it slubd's %s",
			    connection->options.host,
			    connection->tls ? "--listen address?"
					    : "--listen address, and does it need --tls-cert?");
	return error;
}

static void connection_hang_up(struct connection *connection)
{
	SSL_free(connection->session);
	connection->session = NULL;
	fd_closep(&connection->fd);
}

static int connection_dial(struct connection *connection, int64_t deadline, struct failure *failure)
{
	connection_hang_up(connection);

	int error = tcp_connect(connection, deadline, failure);

	if (!error && connection->tls)
		error = session_start(connection, deadline, failure);
	error = error ?: connection_greet(connection, deadline, failure);
	if (error)
		connection_hang_up(connection);
	return error;
}

static int connection_start(struct connection *connection, const struct connection_options *options,
			    int64_t deadline, struct failure *failure)
{
	struct tls_files files = { options->tls_cert, options->tls_key, options->tls_ca, NULL };
	struct sockaddr_un path;

	if (options->host) {
		int error = address_parse(&connection->address, options->host, failure);

		error = error ?: tls_context_new(&connection->tls, &files, TLS_CLIENT, failure);
		return error ?: connection_dial(connection, deadline, failure);
	}
	if (files.cert || files.key || files.ca)
		return fail(failure, -EINVAL, "TLS is for --host only");
	connection->fd = call_find(options->socket, &path, deadline, failure);
	return connection->fd < 0 ? connection->fd
				  : connection_greet(connection, deadline, failure);
}

int connection_open(struct connection **connectionp, const struct connection_options *options,
		    int64_t deadline, struct failure *failure)
{
	struct connection *connection = malloc(sizeof(*connection));

	if (!connection)
		return fail(failure, -ENOMEM, "no memory for the connection");
	*connection = (struct connection){ .options = *options, .fd = -1 };

	int error = connection_start(connection, options, deadline, failure);

	if (error)
		connection_close(connection);
	else
		*connectionp = connection;
	return error;
}

/* Waits for the reply to begin, and returns the deadline as it then stands. The protocol has no
 * word for "still working", so the sign of life is a greeting on a second connection. */
static int64_t connection_await(const struct connection *connection, int64_t deadline,
				int64_t renewal)
{
	while (call_wait(connection->fd, POLLIN, deadline - renewal / 2) == -ETIMEDOUT) {
		AUTO_CONNECTION struct connection *probe = NULL;
		struct failure ignored;
		int error = connection_open(&probe, &connection->options, deadline, &ignored);

		/* A daemon that is at its limit of connections has answered too. */
		if (error && error != -EUSERS)
			break;
		deadline = clock_now() + renewal;
	}
	return deadline;
}

int connection_call(struct connection *connection, const Slubd__Request *request,
		    Slubd__Reply__BodyCase expected, Slubd__Reply **reply, int64_t deadline,
		    int64_t renewal, struct failure *failure)
{
	struct pollfd closed = { .fd = connection->fd, .events = POLLRDHUP };
	int error = 0;

	if (connection->options.host &&
	    (connection->fd < 0 || clock_now() > connection->stale_at || poll(&closed, 1, 0) > 0))
		error = connection_dial(connection, deadline, failure);
	error = error ?: connection_send(connection, request, deadline, failure);
	if (!error && renewal)
		deadline = connection_await(connection, deadline, renewal);
	return error ?: connection_receive(connection, expected, reply, deadline, failure);
}

void connection_close(struct connection *connection)
{
	if (!connection)
		return;
	connection_hang_up(connection);
	SSL_CTX_free(connection->tls);
	free(connection);
}
