/* What the files of channels share: the checks that begin a call, the watch, and waiting.
 * shm/ring.h and shm/claim.h have the protocols. */
#pragma once

#include "client/connection/rpc.h"

/* Gets a forked child its identity within a call's own timeout. Returns what is left of that in
 * `*timeout_ms`. */
int channel_await_identity(struct slub_heap *heap, int *timeout_ms);

static inline int channel_check_call(const struct slub_channel *channel, int timeout_ms)
{
	if (unlikely(!channel))
		return error_no_channel();
	return unlikely(timeout_ms < -1) ? error_bad_timeout() : 0;
}

/* Begins a call that has its own timeout: checks the arguments, and gets an identity if need be. */
ALWAYS_INLINE int channel_enter(struct slub_channel *channel, int *timeout_ms)
{
	int error = channel_check_call(channel, *timeout_ms);

	if (unlikely(error) || likely(identity_holder(channel->heap)))
		return error;

	/* Passing a copy lets the caller's timeout stay in a register. */
	int left = *timeout_ms;

	error = channel_await_identity(channel->heap, &left);
	*timeout_ms = left;
	return error;
}

/* Does the same for a call that has only the heap's timeout. */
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

/* Records why the channel has ended, and returns the error. */
static inline int channel_refuse(const struct slub_channel *channel)
{
	return channel_check_heap(channel->heap)
		       ?: error_note(-EPIPE, channel_exists(channel)
						     ? "the channel has been shut down"
						     : "the channel has been destroyed");
}

static inline int channel_check_owner(const struct slub_channel *channel)
{
	if (likely(!channel->owner || channel->owner == channel->heap->process.owner))
		return 0;
	return error_note(-EPERM,
			  "the inbox is that of the process that created it; a forked child "
			  "may only send to it");
}

static inline int channel_refuse_receiver(const struct slub_channel *channel, bool claims)
{
	if (channel->is_acked == claims)
		return channel_check_owner(channel);
	if (!channel_exists(channel))
		return channel_refuse(channel);
	return error_note(-EINVAL, claims ? "the channel was not created with SLUB_ACKED; use "
					    "slub_receive()"
					  : "the channel is acknowledged; use slub_claim()");
}

/* Checks that this process may take messages, by claiming or else by receiving them. */
ALWAYS_INLINE int channel_check_receiver(const struct slub_channel *channel, bool claims)
{
	return likely(channel->is_acked == claims && !channel->owner)
		       ? 0
		       : channel_refuse_receiver(channel, claims);
}

/* Records the cause of an error from looking or waiting for a message, and returns NULL. */
static inline void *receive_refuse(const struct slub_channel *channel, int error)
{
	if (error == -EPIPE)
		return null_with(channel_refuse(channel));
	if (error == -EAGAIN || error == -ETIMEDOUT)
		error_note(error, "the channel is empty");
	return null_with(error);
}

/* These serve a ring and cells alike. With a constant `is_acked`, they have no branch. */
ALWAYS_INLINE bool channel_back(const struct slub_channel *channel, struct ring_vacancy *vacancy,
				bool is_acked)
{
	return is_acked ? cells_back(&channel->cells, vacancy) : ring_back(&channel->ring, vacancy);
}

ALWAYS_INLINE bool channel_fill(const struct slub_channel *channel,
				const struct ring_vacancy *vacancy, uint64_t ref, uint64_t length,
				bool is_acked)
{
	return is_acked ? cell_fill(&channel->cells, vacancy, ref, length)
			: ring_fill(&channel->ring, vacancy, ref, length);
}

static inline enum ring_state channel_front(const struct slub_channel *channel)
{
	return channel->is_acked
		       ? cells_front(&channel->cells, CELL_FRESH, &(struct cell_front){ 0 })
		       : ring_front(&channel->ring, &(struct ring_message){ 0 });
}

/* Drops the oldest message of an acknowledged channel if it has been withdrawn, and returns whether
 * that may have made room (claim.c). */
bool claim_skip_stale(struct slub_channel *channel);

/* Frees what a destroyed channel has queued, sooner than the daemon would (receive.c). */
void channel_drain(struct slub_channel *channel);

/* Notes that a ring no longer has a broadcast object queued. The caller has a share of it. */
void share_count_down(struct slub_heap *heap, uint64_t ref);

/* Makes the channel's descriptor unreadable again, if a receiver that got `error` has left the
 * channel empty. */
void channel_watch_follow(struct slub_channel *channel, int error);
void channel_watch_stop(struct slub_channel *channel);
/* Stops the watches of all the handle's channels, and all use of its ready set. */
void channel_watches_stop(struct slub_heap *heap);

/* Passes on a wake-up that this thread may have got (shm/wake.h). */
void channel_relay(const struct slub_channel *channel, const uint32_t *event_count);

/* A wait for another client, which spins briefly and then sleeps on an event count. After each
 * failed try, the caller calls waiter_check() and waiter_pause(), and in the end waiter_finish().
 * A new wait is all zeros. */
struct waiter {
	int64_t began;
	int64_t waited;
	const struct slub_channel *channel; /* NULL until an event count has been armed */
	uint32_t *event_count;
	uint32_t expected; /* 0 unless the event count was armed before the last try */
	bool has_slept;
};

/* Returns -EAGAIN for a timeout of 0, and -ETIMEDOUT once any other has passed. Otherwise it lowers
 * `*nap` to the time that is left, and returns 0. */
int waiter_check(struct waiter *waiter, int timeout_ms, int64_t *nap);
/* Spins, or sleeps on one of the channel's event counts for at most `nap`. Returns 0 or -EINTR. */
int waiter_pause(struct waiter *waiter, const struct slub_channel *channel, uint32_t *event_count,
		 int64_t nap);

/* Calls both, for a wait on a single channel. */
int waiter_wait(struct waiter *waiter, const struct slub_channel *channel, uint32_t *event_count,
		int timeout_ms);

ALWAYS_INLINE void waiter_finish(const struct waiter *waiter)
{
	if (unlikely(waiter->has_slept))
		channel_relay(waiter->channel, waiter->event_count);
}
