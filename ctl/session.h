/* What a command works with: its arguments, and a daemon that is reached at the first request. */
#pragma once

#include "ctl/arguments.h"
#include "ctl/connection.h"

#include <string.h>

struct session {
	struct arguments arguments;
	bool json;
	int64_t timeout;	       /* for each answer, in nanoseconds; 0 for none */
	struct connection *connection; /* or NULL */
};

/* Reads the common options. Returns 0 or EXIT_USAGE. */
int session_configure(struct session *session, struct failure *failure);
void session_hang_up(struct session *session);

/* The caller frees `*reply`, also after a failure. If no reply came, the next call connects anew.
 */
int session_call(struct session *session, const Slubd__Request *request,
		 Slubd__Reply__BodyCase expected, Slubd__Reply **reply, struct failure *failure);

/* Prints the Output that answers `request`. Returns EXIT_FAILURE if that reports problems. */
int session_print(struct session *session, const Slubd__Request *request, struct failure *failure);

/* Acts on what is printed as `name` or, if that gives -ENOENT, on what has just those bytes. */
int session_for_name(struct session *session, const char *name,
		     int (*act)(struct session *session, const char *name, struct failure *failure),
		     struct failure *failure);

static inline Slubd__Format session_format(const struct session *session)
{
	return session->json ? SLUBD__FORMAT__FORMAT_JSON : SLUBD__FORMAT__FORMAT_TEXT;
}

static inline ProtobufCBinaryData bytes_of(const char *text)
{
	return (ProtobufCBinaryData){ strlen(text), (uint8_t *)text };
}

/* As in REQUEST_OF(CHECK, check, &check). */
#define REQUEST_OF(kind, field, body)                                             \
	(&(Slubd__Request){ PROTOBUF_C_MESSAGE_INIT(&slubd__request__descriptor), \
			    .body_case = SLUBD__REQUEST__BODY_##kind, .field = (body) })

/* For qsort(), without the overflow of a subtraction. */
#define COMPARE(one, other) (((one) > (other)) - ((one) < (other)))
