/* How long a call may still wait for the daemon. A wait is counted in short slices, so a client
 * that was stopped does not blame the daemon for that time. The timeout starts again whenever the
 * daemon shows progress, so it bounds the daemon's silence and not its work. */
#pragma once

#include "client/handle/heap.h"

enum {
	DEFAULT_TIMEOUT_MS = 5000,
};

/* Times are in nanoseconds. */
struct timeout {
	int64_t left;
	bool waits;
	bool interruptible;	  /* a caught signal ends the wait with -EINTR */
	const uint32_t *progress; /* the daemon's counter, or NULL to ignore progress */
	int64_t whole;		  /* progress resets `left` to this */
	int64_t grace;		  /* `left` rises to this when the first request is sent */
	/* If set, this is polled during a wait, and true ends the wait as a timeout would. */
	bool (*is_done)(void *context);
	void *context;
};

/* Returns the handle's timeout, or none if `flags` has SLUB_NOWAIT. */
struct timeout timeout_for_call(const struct slub_heap *heap, unsigned flags);
/* Returns the timeout of a call on a channel, in which a forked child must get its identity. */
struct timeout timeout_for_channel(const struct slub_heap *heap, int timeout_ms);

/* Grants the grace period, now that a request has been sent. */
void timeout_note_request(struct timeout *timeout);

/* Sleeps for one slice, of at most `most`, while `*futex` is `value`. Returns 0 if there is time to
 * wait on, -ETIMEDOUT if not, and -EINTR if a signal ended an interruptible wait. */
int timeout_sleep(struct timeout *timeout, uint32_t *futex, uint32_t value, int64_t most);

struct slice {
	int64_t start;
	int64_t length;
	uint32_t progress;
};

/* Begins the next slice of a wait, which lasts at most `most`. */
struct slice slice_begin(const struct timeout *timeout, int64_t most);
/* Counts the slice, and returns whether to wait on. `in_vain` says that nothing came. */
bool slice_end(struct timeout *timeout, struct slice slice, bool in_vain);
