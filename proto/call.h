/* The client's end of the control socket, for libslub and slubctl: connecting, Hello, and one
 * request with its reply. Each waits until a deadline on clock_now(), then gives -ETIMEDOUT. */
#pragma once

#include "base/failure.h"
#include "proto/frame.h"
#include "proto/slub.pb-c.h"

#include <sys/un.h>

#define CALL_FOREVER INT64_MAX

/* Waits for poll()'s `events`. */
int call_wait(int socket, short events, int64_t deadline);

/* Describes the negative errno that a socket or a wait gave, and returns the caller's error. */
int call_fail(struct failure *failure, int error);

/* Returns a non-blocking socket, or connect()'s error. */
int call_connect(const struct sockaddr_un *address, int64_t deadline, struct failure *failure);

/* Connects to `path`, or to the default socket if that is NULL, and stores the address it used. */
int call_find(const char *path, struct sockaddr_un *address, int64_t deadline,
	      struct failure *failure);

/* Agrees on the versions. `layout_version` and `*heap_id` are as in Hello; the daemon's heap
 * is stored in `*heap_id`. */
int call_hello(int socket, uint32_t layout_version, uint64_t *heap_id, int64_t deadline,
	       struct failure *failure);

/* These move a whole frame, and return the errors of frame.h. `fds` may be NULL. */
int call_send_frame(int socket, struct frame *frame, int64_t deadline);
int call_receive_frame(int socket, struct frame *frame, struct frame_fds *fds, int64_t deadline);

int call_send(int socket, const Slubd__Request *request, int64_t deadline, struct failure *failure);

/* Returns 0 for any reply, also one that refuses. After a failure the socket is of no more use;
 * -ECONNRESET means that the daemon went away. `fds` may be NULL. */
int call_receive(int socket, Slubd__Reply **reply, struct frame_fds *fds, int64_t deadline,
		 struct failure *failure);

/* Returns the reply's error, or -EPROTO if it has none but lacks the body `expected`. */
int call_outcome(const Slubd__Reply *reply, Slubd__Reply__BodyCase expected,
		 struct failure *failure);

/* Sends, receives and returns the outcome. The caller frees `*reply`, also after a failure. */
int call(int socket, const Slubd__Request *request, Slubd__Reply__BodyCase expected,
	 Slubd__Reply **reply, int64_t deadline, struct failure *failure);

static inline void reply_freep(Slubd__Reply **reply)
{
	if (*reply)
		slubd__reply__free_unpacked(*reply, NULL);
	*reply = NULL;
}

#define AUTO_REPLY __attribute__((cleanup(reply_freep)))

/* Makes a request from the name of its body and the body's fields, as in
 * REQUEST_WITH(RESIZE, resize, .size = GIB). The request lasts until the end of the block. */
#define REQUEST_WITH(kind, field, ...)                                                      \
	REQUEST_OF(kind, field,                                                             \
		   LOCAL_MESSAGE(__typeof__(*((Slubd__Request *)0)->field), slubd__##field, \
				 __VA_ARGS__))
/* Makes a request from a body that exists, as in REQUEST_OF(CHECK, check, &check). */
#define REQUEST_OF(kind, field, body)                                                           \
	LOCAL_MESSAGE(Slubd__Request, slubd__request, .body_case = SLUBD__REQUEST__BODY_##kind, \
		      .field = (body))
