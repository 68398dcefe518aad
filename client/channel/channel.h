/* The inside of a channel's handle.
 *
 * A ring's memory is not reused while a live client has the channel's bit set. A process sets it,
 * and touches the ring only after it has then seen the channel's serial. The daemon clears the
 * serial, and only then looks at the bits. */
#pragma once

#include "client/connection/identity.h"

/* Gets a forked child its identity within a call's own timeout. Returns what is left of that in
 * `*timeout_ms`. */
int channel_await_identity(struct slub_heap *heap, int *timeout_ms);

static inline int channel_check_call(const struct slub_channel *channel, int timeout_ms)
{
	if (unlikely(!channel))
		return error_no_channel();
	return unlikely(timeout_ms < -1) ? error_bad_timeout() : 0;
}

/* What every call with a timeout of its own begins with. */
ALWAYS_INLINE int channel_enter(struct slub_channel *channel, int *timeout_ms)
{
	int error = channel_check_call(channel, *timeout_ms);

	if (unlikely(error) || likely(identity_holder(channel->heap)))
		return error;

	/* A copy, so that the caller's can stay in a register. */
	int left = *timeout_ms;

	error = channel_await_identity(channel->heap, &left);
	*timeout_ms = left;
	return error;
}

/* The same for a call that has only the heap's timeout. */
static inline int channel_enter_untimed(struct slub_channel *channel)
{
	return channel ? identity_ensure(channel->heap, 0) : error_no_channel();
}

static inline int channel_check_heap(const struct slub_heap *heap)
{
	if (likely(!load_relaxed(&heap->is_lost)))
		return 0;
	return error_note(
		-ENOTRECOVERABLE,
		"slubd now serves another heap, so no new process can reach this channel; "
		"connect anew");
}

/* For a channel that has ended. */
static inline int channel_refuse(const struct slub_channel *channel)
{
	return channel_check_heap(channel->heap)
		       ?: error_note(-EPIPE, channel_exists(channel)
						     ? "the channel has been shut down"
						     : "the channel has been destroyed");
}

/* Frees what a destroyed channel has queued, sooner than the sweep would (receive.c). */
void channel_drain(struct slub_channel *channel);

/* Notes that a ring no longer has a broadcast object queued. The caller has a share of it. */
void share_count_down(struct slub_heap *heap, uint64_t ref);

/* For a receiver that has left the channel empty. The handle has a watch. */
void channel_watch_rearm(struct slub_channel *channel);
void channel_watch_stop(struct slub_channel *channel);

/* Waiting for another client */
struct waiter {
	int64_t began;
	int64_t waited;
	uint32_t *alarm; /* that was set before the last try */
	uint32_t set;
};

/* Returns -EAGAIN for a timeout of 0, and -ETIMEDOUT past another. Else it returns 0, and lowers
 * `*nap` to the time that is left. */
int waiter_check(struct waiter *waiter, int timeout_ms, int64_t *nap);
/* Returns 0 or -EINTR. */
int waiter_pause(struct waiter *waiter, const struct slub_heap *heap, uint32_t *alarm, int64_t nap);

/* Both, for a wait for one thing. */
int waiter_wait(struct waiter *waiter, const struct slub_heap *heap, uint32_t *alarm,
		int timeout_ms);
