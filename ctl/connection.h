/* How slubctl reaches a daemon: by its Unix socket, or by TCP with or without TLS.
 * Deadlines are on clock_now(), or CALL_FOREVER. The process must ignore SIGPIPE. */
#pragma once

#include "proto/call.h"

/* Each may be NULL. The strings must outlive the connection. */
struct connection_options {
	const char *socket; /* unused if there is a host */
	const char *host;   /* HOST:PORT */
	const char *tls_cert;
	const char *tls_key;
	const char *tls_ca;
};

struct connection;

/* Connects and says Hello. Options that are malformed or do not fit each other are -EINVAL. */
int connection_open(struct connection **connectionp, const struct connection_options *options,
		    int64_t deadline, struct failure *failure);

/* As call(): the caller frees `*reply`, also after a failure. A TCP connection that has been idle
 * or closed is replaced first. Unless `renewal` is 0, the deadline moves that far ahead each time
 * the daemon shows that it is running. */
int connection_call(struct connection *connection, const Slubd__Request *request,
		    Slubd__Reply__BodyCase expected, Slubd__Reply **reply, int64_t deadline,
		    int64_t renewal, struct failure *failure);

/* Accepts NULL. */
void connection_close(struct connection *connection);

static inline void connection_closep(struct connection **connection)
{
	connection_close(*connection);
	*connection = NULL;
}

#define AUTO_CONNECTION __attribute__((cleanup(connection_closep)))
