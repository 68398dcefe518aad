/* A Unix stream socket, which copies each message twice, and sleeps. */
#pragma once

#include "bench/messages/transport.h"

#include <sys/mman.h>
#include <sys/socket.h>

static int ends[2];
static int own_end;
static void *buffer;

static void transport_start(size_t size)
{
	if (socketpair(AF_UNIX, SOCK_STREAM, 0, ends) < 0)
		err(EXIT_FAILURE, "socketpair");
	buffer = pages_new(size, MAP_PRIVATE);
}

static void transport_join(unsigned side)
{
	own_end = ends[side];
}

static void transport_leave(void)
{
}

ALWAYS_INLINE void *message_make(size_t size)
{
	(void)size;
	return buffer;
}

ALWAYS_INLINE void message_send(void *message, size_t size)
{
	if (send(own_end, message, size, 0) != (ssize_t)size)
		err(EXIT_FAILURE, "send");
}

ALWAYS_INLINE const void *message_receive(size_t size)
{
	if (recv(own_end, buffer, size, MSG_WAITALL) != (ssize_t)size)
		err(EXIT_FAILURE, "recv");
	return buffer;
}

ALWAYS_INLINE void message_drop(const void *message)
{
	(void)message;
}
