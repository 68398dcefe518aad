/* Accepting from a TCP socket, without spinning and without running ahead of the limits. */
#pragma once

#include <event2/listener.h>

/* `socket` listens already, and stays the caller's. Without `accepted`, evhttp is to set it. */
struct evconnlistener *acceptor_new(struct event_base *events, int socket,
				    evconnlistener_cb accepted, void *context);

/* Accepts no more in this turn of the loop. libevent would empty the backlog, and take a
 * descriptor for each connection in it before any was closed. */
void acceptor_yield(struct evconnlistener *listener);

/* For good, whatever pause is running. Connections stay in the backlog. Accepts NULL. */
void acceptor_stop(struct evconnlistener *listener);
