/* Requests to the daemon, one at a time for each handle. A lost connection is made again and an
 * unanswered request is sent again, so every request must be idempotent. The calls record their
 * failures for slub_last_error(). */
#pragma once

#include "client/connection/timeout.h"
#include "proto/call.h"

/* A pointer to a protobuf message, which lasts until the end of the block. The remaining arguments
 * are designated initializers. */
#define MESSAGE(type, name, ...) \
	(&(type){ .base = PROTOBUF_C_MESSAGE_INIT(&slubd__##name##__descriptor), __VA_ARGS__ })

/* The same for a request and its body, as in REQUEST(LOOKUP, lookup, .ref = ref). */
#define REQUEST(CASE, body, ...)                                                   \
	MESSAGE(Slubd__Request, request, .body_case = SLUBD__REQUEST__BODY_##CASE, \
		.body = MESSAGE(typeof(*(Slubd__Request){ 0 }.body), body, __VA_ARGS__))

#define CACHE_ID(cache)                                                   \
	MESSAGE(Slubd__CacheId, cache_id, .index = (cache)->handle.index, \
		.serial = (cache)->handle.serial, .alias = (cache)->alias)

/* Makes the first connection. It does not wait for a daemon to appear. */
int rpc_open(struct slub_heap *heap, const char *path);
void rpc_close(struct slub_heap *heap);

/* The caller frees `*reply`, also after a failure. A NULL `timeout` means the handle's own. */
int rpc_call(struct slub_heap *heap, const Slubd__Request *request, Slubd__Reply__BodyCase expected,
	     Slubd__Reply **reply, struct timeout *timeout);
/* As rpc_call(), for a request whose reply has no body. */
int rpc_command(struct slub_heap *heap, const Slubd__Request *request, struct timeout *timeout);

/* Takes up a new identity, inside a guard (descriptor.h). `fds` are closed afterwards. */
typedef int rpc_adopt(struct slub_heap *heap, const Slubd__Attached *attached,
		      const struct frame_fds *fds, unsigned flags, struct failure *failure);

/* Asks for an identity, unless another thread got it first. After a timeout the request stays
 * pending, and the next call takes its reply. */
int rpc_attach(struct slub_heap *heap, rpc_adopt *adopt, unsigned flags, struct timeout *timeout);
