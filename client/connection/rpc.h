/* Requests to the daemon, one at a time for each handle. A lost connection is made again and an
 * unanswered request is sent again, so every request must be idempotent. The calls record their
 * failures for slub_last_error(). */
#pragma once

#include "client/handle/heap.h"
#include "proto/call.h"

enum {
	DEFAULT_TIMEOUT_MS = 5000,
};

/* How long a call may still wait for the daemon (timeout.c). Times are in nanoseconds. */
struct timeout {
	int64_t left;
	bool waits;
	bool interruptible;	  /* a caught signal ends the wait with -EINTR */
	const uint32_t *progress; /* the daemon's counter, or NULL to ignore progress */
	const char *socket_path;  /* stands in for that counter until the heap is mapped */
	int64_t touched_at;	  /* the time that its file last had, or 0 */
	int64_t waited;		  /* in vain, so far */
	int64_t whole;		  /* progress resets `left` to this */
	int64_t grace;		  /* `left` rises to this when the first request is sent */
	/* If set, this is polled during a wait, and true ends the wait as a timeout would. */
	bool (*is_done)(void *context);
	void *context;
	int64_t *silent_since; /* progress renews this; NULL outside a turn on the connection */
};

/* Returns the handle's timeout, or none if `flags` has SLUB_NOWAIT. */
struct timeout timeout_for_call(const struct slub_heap *heap, unsigned flags);
/* Returns the timeout of a call on a channel, in which a forked child must get its identity. */
struct timeout timeout_for_channel(const struct slub_heap *heap, int timeout_ms);
/* Returns how long a fork waits for its child to inherit the holds. */
struct timeout timeout_for_child(const struct slub_heap *heap);

/* Grants the grace period, now that a request has been sent. */
void timeout_note_request(struct timeout *timeout);

/* Sleeps for one slice, of at most `most`, while `*futex` is `value`. Returns 0 if there is time to
 * wait on, -ETIMEDOUT if not, and -EINTR if a signal ended an interruptible wait. */
int timeout_sleep(struct timeout *timeout, uint32_t *futex, uint32_t value, int64_t most);

/* The same for a thread in the queue, while `*futex` is 0. It does not call `is_done`. */
int timeout_sleep_in_queue(struct timeout *timeout, const struct queue *queue,
			   const struct answers *answers, uint32_t *futex);

struct slice {
	int64_t start;
	int64_t length;
	uint32_t progress;
};

/* Begins the next slice of a wait, which lasts at most `most`. */
struct slice slice_begin(const struct timeout *timeout, int64_t most);
/* Counts the slice, and returns whether to wait on. `in_vain` says that nothing came. */
bool slice_end(struct timeout *timeout, struct slice slice, bool in_vain);

/* Waits for the caller's turn (queue.c). A thread that had to wait calls `is_done` before it takes
 * its turn. queue_leave() ends the turn, and the thread cannot be cancelled until then. */
int queue_enter(struct queue *queue, const struct answers *answers, struct timeout *timeout);
void queue_leave(struct queue *queue);

/* The thread whose turn it is on the connection calls these before and after its request. */
void answers_note_request(struct answers *answers);
void answers_note_outcome(struct answers *answers, const Slubd__Request *request, int error,
			  const struct failure *failure);
/* Returns the error with which the daemon refused an equal request for growth, or 0. `earlier` is
 * the count of requests when the caller began to wait. Only a later request counts, since an
 * earlier one may have been refused before the caller freed something. */
int answers_recall(struct answers *answers, const Slubd__Request *request, uint64_t earlier,
		   struct failure *failure);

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

/* Takes up a new identity, inside a guard (descriptor.h). The caller closes `fds` afterwards. */
int identity_adopt(struct slub_heap *heap, const Slubd__Attached *attached,
		   const struct frame_fds *fds, struct failure *failure);

/* Makes the process one of the program with that tag. */
void identity_join(struct slub_heap *heap, uint32_t program);

/* Gets an identity, unless another thread got it first, and the first time also maps the heap.
 * After a timeout the request stays pending, and the next call takes its reply. */
int identity_attach(struct slub_heap *heap, struct timeout *timeout);

/* Gets a forked child its own identity. `flags` are those of an allocation. */
int identity_renew(struct slub_heap *heap, unsigned flags);

/* Whether the process has an identity, and so may have holds. A fork handler of the program's may
 * run before the library's, so a child that is about to inherit holds gets its identity here. */
static inline bool identity_may_hold(struct slub_heap *heap)
{
	return likely(identity_holder(heap)) ||
	       (heap->handover.lock_mapping && !identity_renew(heap, 0));
}

static inline int identity_ensure(struct slub_heap *heap, unsigned flags)
{
	return likely(identity_holder(heap)) ? 0 : identity_renew(heap, flags);
}
