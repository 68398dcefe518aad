/* What peers on the network can hold on to, over both addresses. docs/network.md states these. */
#pragma once

enum {
	NET_MAX_CONNECTIONS = 256,
	NET_SHARE_OF_FILES = 8, /* at most one in so many descriptors; the rest are for local use */
	NET_REQUEST_SECONDS = 5,   /* for the handshake and the first request, together */
	NET_QUEUE_SECONDS = 10,	   /* that a request waits for its turn */
	NET_REPLY_SECONDS = 10,	   /* to read a reply, and one more for each MiB of it */
	NET_MAX_HEADERS = 8 << 10, /* with the request line */
	NET_MAX_BODY = 1 << 10,
	NET_MAX_INPUT = 64 << 10,   /* received ahead of the request that is being served */
	NET_MAX_UNSENT = 128 << 20, /* of all the replies that wait for room in a socket */
	NET_SMALL_REPLY =
		64 << 10, /* never refused, so that stalled peers cannot hide the health */
	NET_SEND_BUFFER = 128 << 10, /* in the kernel, which doubles it */
	NET_MAX_RUNNING = 8,	     /* requests that the event loop has at once */
	NET_MAX_RATE = 1000,	     /* requests that it starts in a second */
};
