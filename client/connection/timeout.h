/* A call's timeout. Only waiting for the daemon uses it up, in short slices, so a client that is
 * stopped for a long time does not take its own delay for the daemon's. It starts again whenever
 * the daemon shows progress, so it bounds the daemon's silence and not its work. */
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
	const uint32_t *progress; /* the daemon's counter, or NULL if the timeout is firm */
	int64_t whole;		  /* what progress restores `left` to */
	int64_t grace;		  /* the least that is left, once, when a request has been sent */
	/* If set, it is asked now and then during a wait, and true ends the call as a timeout. */
	bool (*is_done)(void *context);
	void *context;
};

/* The handle's timeout. `flags` are those of an allocation. */
struct timeout timeout_for_call(const struct slub_heap *heap, unsigned flags);
/* The timeout of a call on a channel, for a forked child that needs an identity first. */
struct timeout timeout_for_channel(const struct slub_heap *heap, int timeout_ms);

void timeout_note_request(struct timeout *timeout);

/* Sleeps for one slice, of at most `most`, while `*futex` is `value`. Returns 0 if there is time to
 * wait on, -ETIMEDOUT if not, and -EINTR if a signal ended an interruptible wait. */
int timeout_sleep(struct timeout *timeout, uint32_t *futex, uint32_t value, int64_t most);

struct slice {
	int64_t start;
	int64_t length;
	uint32_t progress;
};

/* The next part of a wait, of at most `most`. */
struct slice slice_begin(const struct timeout *timeout, int64_t most);
/* Returns whether there is time to wait on. */
bool slice_end(struct timeout *timeout, struct slice slice, bool in_vain);
