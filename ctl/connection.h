/* Owns slubctl's connection to a daemon: by its Unix socket, or by TCP with or without TLS. The
 * process must ignore SIGPIPE. */
#pragma once

#include "ctl/arguments.h"
#include "proto/address.h"
#include "proto/call.h"

struct connection {
	const char *const *options; /* those of the command line */
	struct address address;	    /* of --host */
	int fd;			    /* -1 while there is no connection */
	struct ssl_ctx_st *tls;
	struct ssl_st *ssl;
	int64_t stale_at; /* After this time, the daemon may be about to close an idle connection.
			   */
};

/* Checks the options that say where the daemon is, without connecting. Returns 0 or EXIT_USAGE. */
int connection_init(struct connection *connection, const struct arguments *arguments,
		    struct failure *failure);
/* Closes the connection. The next call connects again, and reads the TLS files again. */
void connection_close(struct connection *connection);

/* Connects if necessary, then works as call() does. Unless `renewal` is 0, the deadline moves that
 * far ahead each time the daemon shows that it is running. */
int connection_call(struct connection *connection, const Slubd__Request *request,
		    Slubd__Reply__BodyCase expected, Slubd__Reply **reply, int64_t deadline,
		    int64_t renewal, struct failure *failure);
