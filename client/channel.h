/* The inside of a channel's handle.
 *
 * A ring's memory is not reused while a live client has the channel's bit set. A process sets it,
 * and touches the ring only after it has then seen the channel's serial. The daemon clears the
 * serial, and only then looks at the bits. */
#pragma once

#include "client/error.h"
#include "client/identity.h"
#include "shm/ring.h"

struct slub_channel {
	struct handle handle;
	struct slub_heap *heap;
	struct ring ring;
	struct channel_watch *watch;
	/* No more than `head`. It spares senders the receivers' cache line until the ring seems
	 * full. */
	uint64_t known_head;
};

/* For a new identity, and at the end of the heap's handle. */
void channels_reopen(struct slub_heap *heap);
void channels_forget(struct slub_heap *heap);

/* What every call on an open channel begins with. */
ALWAYS_INLINE int channel_enter(struct slub_channel *channel, int timeout_ms)
{
	if (unlikely(!channel))
		return error_no_channel();
	if (unlikely(timeout_ms < -1))
		return error_bad_timeout();
	return identity_ensure(channel->heap, 0);
}

ALWAYS_INLINE bool channel_exists(const struct slub_channel *channel)
{
	return likely(load_ordered(&channel->ring.shared->serial) == channel->handle.serial);
}

/* For a channel that has ended. */
static inline int channel_refuse(const struct slub_channel *channel)
{
	return error_note(-EPIPE, channel_exists(channel) ? "the channel has been shut down"
							  : "the channel has been destroyed");
}

/* Frees what a destroyed channel has queued, sooner than the sweep would (receive.c). */
void channel_drain(struct slub_channel *channel);
