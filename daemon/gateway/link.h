/* Links: connections from the network, whatever protocol they speak. This admits them, wraps them
 * in TLS, and bounds their number, time and memory. */
#pragma once

#include "base/failure.h"
#include "daemon/gateway/upstream.h"

#include <event2/listener.h>
#include <openssl/types.h>

/* These hold for both addresses together. docs/network.md states them. */
enum {
	NET_MAX_CONNECTIONS = 256,
	NET_SHARE_OF_FILES = 8,	   /* links get at most one in so many descriptors */
	NET_REQUEST_SECONDS = 5,   /* for the handshake and the first request, together */
	NET_QUEUE_SECONDS = 10,	   /* that a request waits for its turn */
	NET_REPLY_SECONDS = 10,	   /* to read a reply, and one more for each MiB of it */
	NET_MAX_HEADERS = 8 << 10, /* with the request line */
	NET_MAX_BODY = 1 << 10,
	NET_MAX_INPUT = 64 << 10,   /* received ahead of the request that is being served */
	NET_MAX_UNSENT = 128 << 20, /* of all the replies that wait for room in a socket */
	NET_SMALL_REPLY = 64 << 10, /* never refused, so that stalled peers cannot block /healthz */
};

#define NO_ROOM_FOR_REPLY "slubd holds too many replies that nobody has read; try again"

struct link;

struct link_protocol {
	size_t size; /* of a struct that starts with the link */
	/* Begins to serve a link that has just got its socket. Returns false if that has failed. */
	bool (*open)(struct link *link);
	/* Tells the peer why the link ends, with link_send_last(). */
	void (*refuse)(struct link *link, int error, const char *reason);
	/* Frees `stream`, of which the link has a reference of its own. */
	void (*hang_up)(struct link *link);
	/* Sends the reply to the call of link_submit(). */
	void (*answered)(void *link, const Gateway__Answer *answer);
};

enum link_state {
	LINK_ARRIVING,
	LINK_NEW, /* it has yet to make a request, so a newer link may take its place */
	LINK_WORKING,
	LINK_REPLYING,
	LINK_IDLE,
};

struct link {
	const struct link_protocol *protocol;
	TAILQ_ENTRY(link) entry;
	enum link_state state;
	struct bufferevent *stream;
	struct event *timer;
	struct call call;
	size_t unsent;
};

extern struct links {
	struct event_base *events;
	SSL_CTX *tls;		/* NULL without TLS */
	bool barred;		/* slubd could not reload the TLS files, so no request is served */
	bool failed;		/* the gateway could not load them, with the same effect */
	TAILQ_HEAD(, link) all; /* the oldest first */
	size_t count;
	size_t max_count;
	size_t unsent;
} links;

void links_init(void);

/* Accepts from a listening socket. Without `accepted`, evhttp is to set the callback. */
struct evconnlistener *links_listen(int socket, evconnlistener_cb accepted);

/* Makes a link for a connection that `listener` has accepted. The caller gives the stream its
 * socket, and the link is opened later in this turn of the loop. */
struct link *link_new(const struct link_protocol *protocol, struct evconnlistener *listener);

void link_close(struct link *link);
/* Tells the peer the reason, and closes the link. */
void link_refuse(struct link *link, int error, const char *reason);

/* Returns -EACCES unless a request may be served: under TLS, its certificate must hold now. */
int link_check_trust(struct link *link, struct failure *failure);

void link_submit(struct link *link, Gateway__Call *call);

/* Accounts for a reply until link_end_reply(). Returns false if there is no room for it. */
bool link_begin_reply(struct link *link, size_t bytes);
void link_end_reply(struct link *link);

/* Sends what the socket takes at once. */
void link_send_last(struct link *link, const void *bytes, size_t length);

/* The two protocols, in framed.c and http.c. Each serves a listening socket from now on. */
void framed_listen(int socket);
void http_listen(int socket, bool checks_host);
