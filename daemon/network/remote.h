/* The daemon's end of the connection to its gateway: serves the calls of proto/gateway.proto.
 *
 * Theory: a gateway that may be hostile.
 * The gateway parses what strangers send, so the daemon trusts it no more than it trusts them.
 * Rights: every request counts as remote, and as read-only unless the daemon itself has TLS. No
 *         descriptor is sent or accepted.
 * Time:   the daemon reads one message and then pauses, so a local client never queues behind more
 *         than one. It never waits for the gateway.
 * Memory: at most GATEWAY_MAX_CALLS requests run, and nothing is read while an answer is unsent.
 * A gateway that breaks the protocol is given up, like one that has died. */
#pragma once

#include "daemon/control/request.h"
#include "proto/gateway.pb-c.h"

#define TO_GATEWAY(CASE, member, value)                        \
	LOCAL_MESSAGE(Gateway__ToGateway, gateway__to_gateway, \
		      .body_case = GATEWAY__TO_GATEWAY__BODY_##CASE, .member = (value))

struct remote_call {
	struct requester requester;
	struct remote *remote; /* NULL while this slot is free */
	uint64_t id;
};

/* The caller zeroes it and fills the first part. */
struct remote {
	struct event_base *events;
	struct heap *heap;
	struct reporter *reporter;
	bool read_only;
	/* Called once the connection is closed. `cause` says why the gateway could not start, or is
	 * NULL. */
	void (*lost)(void *context, const char *cause);
	void *context;

	int fd;
	struct evbuffer *output; /* NULL while there is no connection */
	struct frame input;
	struct event *readable;
	struct event *writable;
	struct event *pause;
	int64_t next_read; /* when the rate allows another message */
	int64_t next_warnings[GATEWAY__TOPIC__TOPIC_COUNT];
	struct remote_call calls[GATEWAY_MAX_CALLS];
};

/* `fd` is non-blocking, and stays the caller's. */
int remote_open(struct remote *remote, int fd);
/* Cancels the requests that run. Does nothing without a connection, nor do the next two. */
void remote_close(struct remote *remote);

/* These send at once what the socket takes, and keep a copy of the rest for later. */
void remote_send(struct remote *remote, const Gateway__ToGateway *message);
void remote_send_frame(struct remote *remote, const struct frame *frame);
