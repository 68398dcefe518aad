/* Connections from the network, whatever they speak. Admits them, wraps them in TLS, and bounds
 * their number, time and memory. All of it runs on the network's thread, unless it says otherwise.
 */
#pragma once

#include "base/failure.h"
#include "daemon/gateway/relay.h"

#include <openssl/types.h>

struct bufferevent;
struct evconnlistener;
struct heap;
struct link;
struct reporter;

struct link_protocol {
	size_t size; /* of a struct that starts with the link */
	/* The link has its socket, and nothing has been read. Returns false if it is of no use. */
	bool (*open)(struct link *link);
	/* Says why the link ends, with link_send_last(). */
	void (*excuse)(struct link *link, int error, const char *reason);
	/* Frees `stream`, of which the link has a reference of its own. */
	void (*hang_up)(struct link *link);
	/* On the event loop: does the work, which ends with link_finish(), or drops it. */
	void (*start)(void *link);
	void (*cancel)(void *link);
	/* The work is done. */
	void (*reply)(struct link *link);
	void (*deinit)(struct link *link);
};

enum link_state {
	LINK_ARRIVING,
	LINK_NEW, /* it has yet to make a request, so a newer one may take its place */
	LINK_WORKING,
	LINK_REPLYING,
	LINK_IDLE,
};

struct link {
	struct links *links;
	const struct link_protocol *protocol;
	TAILQ_ENTRY(link) entry;
	enum link_state state;
	struct bufferevent *stream; /* NULL once it is closed, and only waits for its errand */
	struct event *timer;
	struct errand errand;
	size_t unsent;
};

struct links {
	struct event_base *events;
	struct heap *heap; /* these two are for the event loop only */
	struct reporter *reporter;
	bool secure;

	struct relay relay;
	pthread_mutex_t tls_mutex;
	SSL_CTX *tls;
	_Atomic bool barred;	/* set by the event loop: no request is served */
	TAILQ_HEAD(, link) all; /* the oldest first */
	size_t count;
	size_t max_count;
	size_t unsent;
	int64_t next_full_warning;
	int64_t next_tls_warning;
};

/* While the thread does not run. The caller zeroes `links` and fills the first part. */
int links_init(struct links *links, struct event_base *loop);
void links_deinit(struct links *links);

/* From any thread. Takes `tls` over. */
void links_set_tls(struct links *links, SSL_CTX *tls);

/* For a connection that `listener` has accepted. The caller gives the stream its socket, and the
 * link is opened later in this turn of the loop. Returns NULL without memory. */
struct link *link_new(struct links *links, const struct link_protocol *protocol,
		      struct evconnlistener *listener);

/* Each of these two may free the link. The second is for a stream that somebody else is freeing. */
void link_close(struct link *link);
void link_lose(struct link *link);

/* Returns -EACCES unless a request may be served: under TLS, the certificate must hold even now. */
int link_check_trust(struct link *link, struct failure *failure);

/* `instant` is as in struct errand. */
void link_submit(struct link *link, bool instant);
/* On the event loop. */
void link_finish(struct link *link);

/* Accounts for a reply until link_end_reply(). Returns false if there is no room for it. */
bool link_begin_reply(struct link *link, size_t bytes);
void link_end_reply(struct link *link);

/* Sends what the socket takes at once. */
void link_send_last(struct link *link, const void *bytes, size_t length);
