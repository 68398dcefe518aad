/* slub_alloc(), a channel and slub_free(). With BROADCASTS, slub_broadcast() to one channel. */
#pragma once

#include "bench/messages/transport.h"
#include "bench/support/daemon.h"

#include <errno.h>

static struct daemon private_daemon = { .size = "1G" };
static slub_heap *heap;
static slub_channel *outbox;
static slub_channel *inbox;

static void transport_start(size_t size)
{
	(void)size;
	daemon_start(&private_daemon);
}

static void transport_join(unsigned side)
{
	heap = daemon_connect(&private_daemon);
	outbox = slub_channel_open(heap, side ? "back" : "forth", LANE_DEPTH);
	inbox = slub_channel_open(heap, side ? "forth" : "back", LANE_DEPTH);
	if (!outbox || !inbox)
		library_failed("slub_channel_open");
}

static void transport_leave(void)
{
	slub_disconnect(heap);
}

ALWAYS_INLINE void *message_make(size_t size)
{
	void *message = slub_alloc(heap, size, 0);

	if (unlikely(!message))
		library_failed("slub_alloc");
	return message;
}

ALWAYS_INLINE void message_send(void *message, size_t size)
{
#ifdef BROADCASTS
	struct slub_delivery to = { .channel = outbox, .timeout_ms = -1 };
	int error = slub_broadcast(heap, message, size, &to, 1) ?: to.result;
#else
	int error = slub_send(outbox, message, size, -1);
#endif
	if (unlikely(error))
		library_failed("sending");
}

ALWAYS_INLINE const void *message_receive(size_t size)
{
	void *message;

	while (!(message = slub_receive(inbox, &size, 0)))
		if (unlikely(errno != EAGAIN))
			library_failed("slub_receive");
	return message;
}

ALWAYS_INLINE void message_drop(const void *message)
{
	if (unlikely(slub_free(heap, (void *)message)))
		library_failed("slub_free");
}
