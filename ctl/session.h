/* Owns what a command works with: its arguments, and a connection that opens on demand, by the
 * daemon's Unix socket or by TCP with or without TLS. The process must ignore SIGPIPE. */
#pragma once

#include "ctl/arguments.h"
#include "proto/address.h"
#include "proto/call.h"

#include <string.h>

struct connection {
	const char *const *options; /* those of the command line */
	struct address address;	    /* of --host */
	int fd;			    /* -1 while there is no connection */
	struct ssl_ctx_st *tls;
	struct ssl_st *ssl;
	int64_t stale_at;     /* After this time, the daemon may soon close an idle connection. */
	bool versions_differ; /* the daemon's and this program's */
};

struct session {
	struct arguments arguments;
	bool json;
	int64_t timeout; /* for an answer or a sign of life, in nanoseconds; 0 for none */
	struct connection connection;
};

/* Reads the common options, without connecting. Returns 0 or EXIT_USAGE. */
int session_configure(struct session *session, struct failure *failure);
/* Closes the connection. The next call connects again, and reads the TLS files again. */
void connection_close(struct connection *connection);

/* Connects if necessary, then works as call() does. If no reply came, the next call reconnects. */
int session_call(struct session *session, const Slubd__Request *request,
		 Slubd__Reply__BodyCase expected, Slubd__Reply **reply, struct failure *failure);
/* Asks for the statistics. The caller frees `*reply`, also after a failure. */
int session_statistics(struct session *session, Slubd__Reply **reply, struct failure *failure);
/* Prints the Output that answers `request`. Returns EXIT_FAILURE if that reports problems. */
int session_print(struct session *session, const Slubd__Request *request, struct failure *failure);

/* Calls `act` with the \xNN escapes in `name` decoded, since reports print names in that way. If
 * that gives -ENOENT, calls it again with `name` as it was typed. */
int session_for_name(struct session *session, const char *name,
		     int (*act)(struct session *session, const char *name, struct failure *failure),
		     struct failure *failure);

static inline Slubd__Format session_format(const struct session *session)
{
	return session->json ? SLUBD__FORMAT__FORMAT_JSON : SLUBD__FORMAT__FORMAT_TEXT;
}
