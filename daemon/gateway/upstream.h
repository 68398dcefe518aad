/* The gateway's connection to slubd, and the queue of calls that wait for their turn on it. */
#pragma once

#include "base/macros.h"
#include "proto/frame.h"
#include "proto/gateway.pb-c.h"

#include <sys/queue.h>

struct evbuffer;
struct event_base;

enum call_state {
	CALL_NONE,
	CALL_WAITING,
	CALL_SENT
};

/* The caller zeroes it and fills the first two. */
struct call {
	void (*answered)(void *context, const Gateway__Answer *answer);
	void *context;

	TAILQ_ENTRY(call) entry;
	enum call_state state;
	uint64_t id;
	bool ping;
	struct frame frame; /* while it waits */
};

/* `told` gets each message that is not an Answer. The process exits when slubd closes `fd`. */
void upstream_init(struct event_base *events, int fd, void (*told)(const Gateway__ToGateway *));

/* Copies `message`. A ping does not wait for the other calls. */
void upstream_submit(struct call *call, Gateway__Call *message);
/* `answered` will not be called. Accepts a call in any state. */
void upstream_withdraw(struct call *call);

void upstream_notify(Gateway__Topic topic, int error, const char *text);
/* Has slubd log a warning, unless the topic has just had one. */
PRINTF_LIKE(2) void upstream_warn(Gateway__Topic topic, const char *format, ...);

/* Returns the length of the body of the first frame in `input`, or -1 if that is not yet known. */
ssize_t buffer_frame_length(struct evbuffer *input);

/* For what fails only without memory. The gateway then ends, and slubd starts a new one. */
static inline void must(bool succeeded)
{
	if (!succeeded)
		abort();
}
