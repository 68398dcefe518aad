/* The waits of calls on channels: for another client, and for a forked child's identity. */
#include "client/channel/channel.h"

/* A wait spins for about as long as sleeping and waking would cost the two sides. */
#define SPIN (5 * MICROSECOND)
/* A receiver that has just been woken needs about this long to answer. If its waker slept by then,
 * the two would go on waking each other for every message. */
#define SPIN_AFTER_WAKING (25 * MICROSECOND)
/* These are in nanoseconds. */
#define BACKOFF_PER_SLOT 8
#define LONGEST_BACKOFF 256

int waiter_check(struct waiter *waiter, int timeout_ms, int64_t *nap)
{
	if (!timeout_ms)
		return -EAGAIN;

	int64_t now = clock_now();

	waiter->began = waiter->began ?: now;
	waiter->waited = now - waiter->began;
	if (timeout_ms < 0)
		return 0;

	int64_t left = timeout_ms * MILLISECOND - waiter->waited;

	if (left <= 0)
		return -ETIMEDOUT;
	*nap = MIN(*nap, left);
	return 0;
}

/* `tail` may lag by one, which costs a needless wake-up at most. */
static bool channel_has_room(const struct slub_channel *channel)
{
	const struct ring *ring = &channel->ring;
	uint64_t tail = load_ordered(&ring->shared->tail);

	if (channel->is_acked)
		return cells_have_room(&channel->cells, tail);
	return (int64_t)(tail - load_ordered(&ring->shared->head)) < ring->capacity;
}

void channel_relay(const struct slub_channel *channel, const uint32_t *event_count)
{
	const struct ring *ring = &channel->ring;

	if (!channel_exists(channel))
		return;
	if (event_count == &ring->shared->arrivals) {
		event_count_arm(&ring->shared->arrivals);
		if (channel_front(channel) == RING_READY)
			wake_receiver(ring->view, ring->shared);
	} else {
		event_count_arm(&ring->shared->departures);
		if (channel_has_room(channel))
			wake_sender(ring->shared);
	}
}

/* Each look at a full ring takes cache lines from the receiver. So a sender looks again only after
 * the time in which a fast receiver would make room for several messages. */
static void sender_back_off(const struct waiter *waiter, const struct ring *ring)
{
	int64_t end = waiter->began + waiter->waited +
		      MIN(ring->capacity * BACKOFF_PER_SLOT, LONGEST_BACKOFF);

	while (clock_now() < end)
		continue;
}

static bool waiter_spins(const struct waiter *waiter, const struct shm_channel *shared, bool sends)
{
	if (load_relaxed(sends ? &shared->receiver_cpu : &shared->sender_cpu) == wake_cpu())
		return false;
	return waiter->waited < SPIN ||
	       waiter->began + waiter->waited - wake_last_time() < SPIN_AFTER_WAKING;
}

/* Arming returns without a sleep, so that the caller tries once more before the next call sleeps.
 * A broadcast may turn to another channel, and then first relays on the one that it leaves. */
int waiter_pause(struct waiter *waiter, const struct slub_channel *channel, uint32_t *event_count,
		 int64_t nap)
{
	bool sends = event_count == &channel->ring.shared->departures;

	if (!waiter->event_count && waiter_spins(waiter, channel->ring.shared, sends)) {
		if (sends)
			sender_back_off(waiter, &channel->ring);
		return 0;
	}
	if (waiter->event_count != event_count) {
		waiter_finish(waiter);
		*waiter = (struct waiter){ waiter->began, waiter->waited, channel, event_count, 0,
					   false };
	}
	if (!waiter->expected) {
		waiter->expected = event_count_arm(event_count);
		return 0;
	}

	bool interrupted = futex_wait(event_count, waiter->expected, nap);

	waiter->expected = 0;
	waiter->has_slept = true;
	if (interrupted && channel->heap->interruptible)
		return error_note(-EINTR, "a signal ended the wait");
	return 0;
}

int waiter_wait(struct waiter *waiter, const struct slub_channel *channel, uint32_t *event_count,
		int timeout_ms)
{
	int64_t nap = WAKE_LONGEST_SLEEP;

	return waiter_check(waiter, timeout_ms, &nap)
		       ?: waiter_pause(waiter, channel, event_count, nap);
}

int channel_await_identity(struct slub_heap *heap, int *timeout_ms)
{
	struct timeout timeout = timeout_for_channel(heap, *timeout_ms);
	int64_t start = clock_now();
	int error = channel_check_heap(heap) ?: identity_attach(heap, &timeout);

	if (*timeout_ms > 0)
		*timeout_ms = (int)MAX(*timeout_ms - (clock_now() - start) / MILLISECOND, 1);
	if (error == -ETIMEDOUT && !*timeout_ms)
		return error_note(-EAGAIN, "this forked child needs an identity from slubd, which "
					   "has not answered yet");
	return error;
}
