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

/* Makes a request from the name of its body and the body's fields, as in
 * REQUEST_WITH(RESIZE, resize, .size = GIB). The request lasts until the end of the block. */
#define REQUEST_WITH(kind, field, ...)                            \
	REQUEST_OF(kind, field,                                   \
		   (&(__typeof__(*((Slubd__Request *)0)->field)){ \
			   PROTOBUF_C_MESSAGE_INIT(&slubd__##field##__descriptor), __VA_ARGS__ }))
/* Makes a request from a body that exists, as in REQUEST_OF(CHECK, check, &check). */
#define REQUEST_OF(kind, field, body)                                             \
	(&(Slubd__Request){ PROTOBUF_C_MESSAGE_INIT(&slubd__request__descriptor), \
			    .body_case = SLUBD__REQUEST__BODY_##kind, .field = (body) })
