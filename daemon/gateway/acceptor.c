#include "daemon/gateway/acceptor.h"

#include "base/clock.h"
#include "daemon/gateway/limits.h"
#include "daemon/util/log.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <string.h>

#define BACK_OFF (100 * MILLISECOND)

static void on_pause_over(evutil_socket_t none, short what, void *listener)
{
	(void)none, (void)what;
	evconnlistener_enable(listener);
}

static void acceptor_pause(struct evconnlistener *listener, int64_t delay)
{
	struct timeval pause = clock_timeval(delay);

	if (event_base_once(evconnlistener_get_base(listener), -1, EV_TIMEOUT, on_pause_over,
			    listener, &pause) == 0)
		evconnlistener_disable(listener);
}

void acceptor_yield(struct evconnlistener *listener)
{
	acceptor_pause(listener, 0);
}

/* The connection stays in the backlog and the socket readable, so looking at once would spin. */
static void on_error(struct evconnlistener *listener, void *context)
{
	static int64_t next_warning; /* evhttp takes the context for itself */
	int error = errno;

	(void)context;
	if (log_is_due(&next_warning))
		log_warning("connections from the network must wait: %s", strerror(error));
	acceptor_pause(listener, BACK_OFF);
}

struct evconnlistener *acceptor_new(struct event_base *events, int socket,
				    evconnlistener_cb accepted, void *context)
{
	/* Connections inherit these. */
	if (setsockopt(socket, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int)) ||
	    setsockopt(socket, SOL_SOCKET, SO_SNDBUF, &(int){ NET_SEND_BUFFER }, sizeof(int)) ||
	    evutil_make_socket_nonblocking(socket))
		return NULL;

	struct evconnlistener *listener =
		evconnlistener_new(events, accepted, context, LEV_OPT_CLOSE_ON_EXEC, 0, socket);

	if (listener)
		evconnlistener_set_error_cb(listener, on_error);
	return listener;
}

/* Without a callback, enabling does nothing. */
void acceptor_stop(struct evconnlistener *listener)
{
	if (!listener)
		return;
	evconnlistener_disable(listener);
	evconnlistener_set_cb(listener, NULL, NULL);
}
