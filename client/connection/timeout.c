/* How long a call may still wait for the daemon. A wait is counted in short slices, so a client
 * that was stopped does not blame the daemon for that time. The timeout starts again whenever the
 * daemon shows progress, so it bounds the daemon's silence and not its work. */
#include "client/connection/rpc.h"

#define SLICE (100 * MILLISECOND) /* the most that a stop of this process takes from a timeout */
#define POLLING_SLICE (10 * MILLISECOND)
#define ENDLESS (INT64_MAX / 2)
/* A forked child that polls a channel should find the message that is there, if the daemon runs. */
#define IDENTITY_GRACE (250 * MILLISECOND)

static int64_t timeout_length(int timeout_ms)
{
	return timeout_ms < 0 ? ENDLESS : timeout_ms * MILLISECOND;
}

struct timeout timeout_for_call(const struct slub_heap *heap, unsigned flags)
{
	int timeout_ms = flags & SLUB_NOWAIT ? 0 : load_relaxed(&heap->timeout_ms);

	return (struct timeout){
		.left = timeout_length(timeout_ms),
		.whole = timeout_length(timeout_ms),
		.waits = timeout_ms != 0,
		.progress = heap->view.header ? &heap->view.header->progress : NULL,
	};
}

struct timeout timeout_for_channel(const struct slub_heap *heap, int timeout_ms)
{
	int64_t for_daemon = timeout_length(load_relaxed(&heap->timeout_ms));

	return (struct timeout){ .left = timeout_length(timeout_ms),
				 .waits = timeout_ms || for_daemon,
				 .interruptible = heap->interruptible,
				 .grace = MIN(IDENTITY_GRACE, for_daemon) };
}

void timeout_note_request(struct timeout *timeout)
{
	timeout->left = MAX(timeout->left, timeout->grace);
	timeout->grace = 0;
}

struct slice slice_begin(const struct timeout *timeout, int64_t most)
{
	return (struct slice){
		.start = clock_now(),
		.length = MIN(MIN(timeout->left, most), timeout->is_done ? POLLING_SLICE : SLICE),
		.progress = timeout->progress ? load_relaxed(timeout->progress) : 0,
	};
}

bool slice_end(struct timeout *timeout, struct slice slice, bool in_vain)
{
	if (in_vain && timeout->progress && load_relaxed(timeout->progress) != slice.progress) {
		timeout->left = timeout->whole;
		if (timeout->silent_since)
			store_relaxed(timeout->silent_since, clock_now());
	} else {
		timeout->left = MAX(timeout->left - MIN(clock_now() - slice.start, SLICE), 0);
	}
	if (in_vain && timeout->left && timeout->is_done && timeout->is_done(timeout->context))
		timeout->left = 0;
	return in_vain && timeout->left;
}

int timeout_sleep(struct timeout *timeout, uint32_t *futex, uint32_t value, int64_t most)
{
	struct slice slice = slice_begin(timeout, most);

	if (futex_wait(futex, value, slice.length) && timeout->interruptible)
		return -EINTR;
	return slice_end(timeout, slice, true) ? 0 : -ETIMEDOUT;
}

/* A thread in the queue counts only the time since the daemon last answered, or showed progress to,
 * a thread ahead of it. Slices lengthen with the queue, so that a crowd does not spend the CPU on
 * waking. They stay within a quarter of the timeout, since a stop of this process may cost one. */
int timeout_sleep_in_queue(struct timeout *timeout, const struct rpc_queue *queue, uint32_t *futex)
{
	int64_t shortest = timeout->is_done ? POLLING_SLICE : SLICE;
	int64_t slice = MIN(MAX(load_relaxed(&queue->length) * POLLING_SLICE, shortest),
			    MAX(timeout->whole / 4, SLICE));
	int64_t start = clock_now();

	if (futex_wait(futex, 0, MIN(slice, timeout->left)) && timeout->interruptible)
		return -EINTR;

	int64_t since = load_relaxed(&queue->silent_since);
	int64_t now = clock_now();

	if (timeout->whole && (!since || since > start)) {
		timeout->left = timeout->whole;
		start = since ?: now;
	}
	timeout->left = MAX(timeout->left - MIN(now - start, MAX(slice, SLICE)), 0);
	return timeout->left ? 0 : -ETIMEDOUT;
}
