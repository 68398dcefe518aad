/* How long a call may still wait for the daemon. A wait is counted in short slices, so a client
 * that was stopped does not blame the daemon for that time. The timeout starts again whenever the
 * daemon shows progress, so it bounds the daemon's silence and not its work. */
#include "client/connection/rpc.h"

#include <sys/stat.h>

#define SLICE (100 * MILLISECOND) /* the first one, unless the wait polls */
#define POLLING_SLICE (10 * MILLISECOND)
#define LONGEST_SLICE SECOND
#define ENDLESS (INT64_MAX / 2)
/* A forked child that polls a channel should find the message that is there, if the daemon runs. */
#define IDENTITY_GRACE (250 * MILLISECOND)
/* A parent waits this much longer for its child than the child may wait for the daemon. */
#define CHILD_GRACE (2 * SECOND)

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
		.socket_path = heap->view.header ? NULL : heap->address.sun_path,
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

struct timeout timeout_for_child(const struct slub_heap *heap)
{
	return (struct timeout){
		.left = timeout_length(load_relaxed(&heap->timeout_ms)) + CHILD_GRACE,
		.waits = true,
	};
}

void timeout_note_request(struct timeout *timeout)
{
	timeout->left = MAX(timeout->left, timeout->grace);
	timeout->grace = 0;
}

/* Slices lengthen with the wait, and with the number of threads that wait, or a crowd would starve
 * the daemon of CPU. A stop of this process may cost a whole slice, so they stay well below the
 * timeout. */
static int64_t slice_length(const struct timeout *timeout, uint32_t crowd)
{
	int64_t length = MAX(timeout->waited / 2, crowd * POLLING_SLICE);

	return MIN(MAX(length, timeout->is_done ? POLLING_SLICE : SLICE),
		   MAX(MIN(timeout->whole / 8, LONGEST_SLICE), SLICE));
}

struct slice slice_begin(const struct timeout *timeout, int64_t most)
{
	return (struct slice){
		.start = clock_now(),
		.length = MIN(MIN(timeout->left, most), slice_length(timeout, 0)),
		.progress = timeout->progress ? load_relaxed(timeout->progress) : 0,
	};
}

/* Counts the time since `start`, but not what a stop of this process has added to a slice. */
static void timeout_spend(struct timeout *timeout, int64_t start, int64_t length)
{
	timeout->left = MAX(timeout->left - MIN(clock_now() - start, MAX(length, SLICE)), 0);
}

/* A process that has not mapped the heap yet goes by the socket's file, which the daemon touches
 * while it works through a crowd of connections. */
static bool daemon_has_progressed(struct timeout *timeout, struct slice slice)
{
	int64_t earlier = timeout->touched_at;
	struct stat status;

	if (timeout->progress)
		return load_relaxed(timeout->progress) != slice.progress;
	if (!timeout->socket_path || stat(timeout->socket_path, &status) < 0)
		return false;
	timeout->touched_at = status.st_mtim.tv_sec * SECOND + status.st_mtim.tv_nsec;
	return earlier && timeout->touched_at != earlier;
}

bool slice_end(struct timeout *timeout, struct slice slice, bool in_vain)
{
	if (in_vain && daemon_has_progressed(timeout, slice)) {
		timeout->left = timeout->whole;
		if (timeout->silent_since)
			store_relaxed(timeout->silent_since, clock_now());
	} else {
		timeout_spend(timeout, slice.start, slice.length);
	}
	timeout->waited += in_vain ? slice.length : 0;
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

/* A thread in a queue counts only the time since the daemon last answered, or showed progress to,
 * a thread ahead of it. */
int timeout_sleep_in_queue(struct timeout *timeout, const struct queue *queue,
			   const struct answers *answers, uint32_t *futex)
{
	int64_t length = MIN(slice_length(timeout, load_relaxed(&queue->length)), timeout->left);
	int64_t start = clock_now();

	if (futex_wait(futex, 0, length) && timeout->interruptible)
		return -EINTR;

	int64_t since = load_relaxed(&answers->silent_since);

	if (timeout->whole && (!since || since > start)) {
		timeout->left = timeout->whole;
		start = since ?: clock_now();
	}
	timeout_spend(timeout, start, length);
	return timeout->left ? 0 : -ETIMEDOUT;
}
