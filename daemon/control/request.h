/* Requests: turns the bytes of one into calls on the heap, and the outcome into a framed Reply.
 * This touches no socket. */
#pragma once

#include "daemon/report/query.h"
#include "proto/frame.h"

/* An answer is a Reply that is ready to send. All zeros means that there is none. */
struct answer {
	struct frame frame;
	struct frame_fds fds;	/* it owns the first, a lock or the door; the heap owns the rest */
	bool last;		/* the connection ends after it */
	const char *media_type; /* of a report, or NULL */
};

void answer_deinit(struct answer *answer);

/* Replaces the answer by a refusal with the negative errno `error`. */
PRINTF_LIKE(3) void answer_refuse(struct answer *answer, int error, const char *format, ...);

/* A requester is one peer's protocol state. The caller zeroes it and fills the first part. */
struct requester {
	struct heap *heap;
	struct reporter *reporter;
	const struct door *door; /* or NULL */
	pid_t pid;
	uid_t uid;
	bool remote;	/* over the network: it is never given memory or an identity */
	bool read_only; /* it may change nothing */
	bool (*may_get_fds)(void *context);
	void (*answered)(void *context); /* may free the requester */
	void *context;

	struct answer answer; /* the caller calls answer_deinit() before the next request */

	bool greeted;
	bool maps_heap;		 /* its Hello named the layout */
	struct request_job *job; /* while the heap works on it */
	struct query *query;	 /* or while a report is made */
};

/* Takes the body of a frame, which may be any bytes. Returns true if the answer is ready; if not,
 * `answered` is called from the event loop once it is. */
bool request_handle(struct requester *requester, const uint8_t *bytes, size_t length);

/* Whether the request in these bytes may cost far more to serve than to send. */
bool request_is_costly(const uint8_t *bytes, size_t length);

/* Drops the job, the query and the answer, if there are any. */
void request_cancel(struct requester *requester);
