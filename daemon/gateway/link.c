#include "daemon/gateway/link.h"

#include "base/clock.h"
#include "proto/tls.h"

#include <errno.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/bufferevent_ssl.h>
#include <openssl/err.h>

#define BACK_OFF (100 * MILLISECOND)

struct links links = { .all = TAILQ_HEAD_INITIALIZER(links.all) };

void links_init(void)
{
	links.max_count = MIN(soft_limit(RLIMIT_NOFILE) / NET_SHARE_OF_FILES, NET_MAX_CONNECTIONS);
	links.events = event_base_new();
	must(links.events);
}

static void on_pause_over(evutil_socket_t none, short what, void *listener)
{
	(void)none, (void)what;
	evconnlistener_enable(listener);
}

static void listener_pause(struct evconnlistener *listener, int64_t delay)
{
	struct timeval pause = clock_timeval(delay);

	if (event_base_once(links.events, -1, EV_TIMEOUT, on_pause_over, listener, &pause) == 0)
		evconnlistener_disable(listener);
}

/* The connection stays in the backlog and the socket readable, so trying at once would spin. */
static void on_accept_error(struct evconnlistener *listener, void *context)
{
	(void)context;
	upstream_warn(GATEWAY__TOPIC__TOPIC_ACCEPT, "connections from the network must wait: %m");
	listener_pause(listener, BACK_OFF);
}

struct evconnlistener *links_listen(int socket, evconnlistener_cb accepted)
{
	struct evconnlistener *listener =
		evconnlistener_new(links.events, accepted, NULL, 0, 0, socket);

	must(listener);
	evconnlistener_set_error_cb(listener, on_accept_error);
	return listener;
}

static SSL *link_session(const struct link *link)
{
	return links.tls ? bufferevent_openssl_get_ssl(link->stream) : NULL;
}

int link_check_trust(struct link *link, struct failure *failure)
{
	if (links.barred || links.failed)
		return fail(failure, -EACCES,
			    "slubd could not reload its TLS files, and trusts nobody; see its log");

	const char *fault = links.tls ? tls_client_fault(links.tls, link_session(link)) : NULL;

	return fault ? fail(failure, -EACCES, "the certificate is no longer trusted: %s", fault)
		     : 0;
}

static void link_enter(struct link *link, enum link_state state, time_t timeout_seconds)
{
	link->state = state;
	evtimer_add(link->timer, &(struct timeval){ .tv_sec = timeout_seconds });
}

static void link_set_unsent(struct link *link, size_t bytes)
{
	links.unsent += bytes - link->unsent;
	link->unsent = bytes;
}

/* A watermark would not do: libevent spins on input that is full and that nobody takes. */
static void on_input(struct evbuffer *input, const struct evbuffer_cb_info *change, void *context)
{
	struct link *link = context;

	(void)change;
	if (evbuffer_get_length(input) > NET_MAX_INPUT)
		event_active(link->timer, EV_READ, 0);
}

static void session_end(SSL *session)
{
	long verdict = SSL_get_verify_result(session);

	if (verdict != X509_V_OK)
		upstream_warn(GATEWAY__TOPIC__TOPIC_CERTIFICATE, "refused a peer's certificate: %s",
			      X509_verify_cert_error_string(verdict));
	if (SSL_is_init_finished(session))
		SSL_shutdown(session);
	ERR_clear_error();
}

void link_close(struct link *link)
{
	evbuffer_remove_cb(bufferevent_get_input(link->stream), on_input, link);
	if (links.tls)
		session_end(link_session(link));
	link->protocol->hang_up(link);
	bufferevent_decref(link->stream);
	upstream_withdraw(&link->call);
	link_set_unsent(link, 0);
	event_free(link->timer);
	TAILQ_REMOVE(&links.all, link, entry);
	links.count--;
	free(link);
}

void link_refuse(struct link *link, int error, const char *reason)
{
	link->protocol->refuse(link, error, reason);
	link_close(link);
}

void link_send_last(struct link *link, const void *bytes, size_t length)
{
	SSL *session = link_session(link);

	if (evbuffer_get_length(bufferevent_get_output(link->stream)))
		return;
	if (!session)
		(void)!write(bufferevent_getfd(link->stream), bytes, length);
	else if (SSL_is_init_finished(session))
		SSL_write(session, bytes, (int)length);
}

/* Peers that send nothing must not keep a scraper out, so the oldest of them is closed first. */
static void links_shed(struct link *newest)
{
	struct link *link = TAILQ_FIRST(&links.all);
	struct failure failure;

	while (link != newest && link->state != LINK_NEW)
		link = TAILQ_NEXT(link, entry);
	failure_describe(&failure, "slubd is at its limit of %zu connections from the network",
			 links.max_count);
	upstream_warn(GATEWAY__TOPIC__TOPIC_FULL, "refusing connections: %s", failure.text);
	link_refuse(link, -EUSERS, failure.text);
}

static void link_admit(struct link *link)
{
	if (!link->protocol->open(link)) {
		link_close(link);
		return;
	}
	link_enter(link, LINK_NEW, NET_REQUEST_SECONDS);
	if (links.count > links.max_count)
		links_shed(link);
}

static void on_timer(evutil_socket_t none, short what, void *context)
{
	struct link *link = context;
	bool overdue = what & EV_TIMEOUT; /* or else there is too much input */

	(void)none;
	if (link->state == LINK_ARRIVING)
		link_admit(link);
	else if (link->state == LINK_NEW && overdue)
		link_refuse(link, -ETIMEDOUT, "no request arrived in time");
	else if (link->state != LINK_WORKING || !overdue)
		link_close(link);
	/* A request that slubd has may take effect, so its peer waits for as long as it takes. */
	else if (link->call.state == CALL_WAITING || link->call.ping)
		link_refuse(link, -EBUSY, "slubd is busy with other requests; try again");
}

void link_submit(struct link *link, Gateway__Call *call)
{
	link_enter(link, LINK_WORKING, NET_QUEUE_SECONDS);
	upstream_submit(&link->call, call);
}

bool link_begin_reply(struct link *link, size_t bytes)
{
	bool fits = bytes <= NET_SMALL_REPLY || links.unsent + bytes <= NET_MAX_UNSENT;

	link_set_unsent(link, fits ? bytes : 0);
	link_enter(link, LINK_REPLYING, NET_REPLY_SECONDS + (time_t)(link->unsent / MIB));
	return fits;
}

void link_end_reply(struct link *link)
{
	link_set_unsent(link, 0);
	link_enter(link, LINK_IDLE, TCP_IDLE_SECONDS);
}

static struct bufferevent *stream_new(void)
{
	if (!links.tls)
		return bufferevent_socket_new(links.events, -1, BEV_OPT_CLOSE_ON_FREE);

	SSL *session = SSL_new(links.tls);

	must(session);
	return bufferevent_openssl_socket_new(links.events, -1, session, BUFFEREVENT_SSL_ACCEPTING,
					      BEV_OPT_CLOSE_ON_FREE);
}

struct link *link_new(const struct link_protocol *protocol, struct evconnlistener *listener)
{
	struct link *link = calloc(1, protocol->size);

	must(link);
	*link = (struct link){ .protocol = protocol,
			       .stream = stream_new(),
			       .timer = evtimer_new(links.events, on_timer, link),
			       .call = { .answered = protocol->answered, .context = link } };
	must(link->stream && link->timer &&
	     evbuffer_add_cb(bufferevent_get_input(link->stream), on_input, link));
	bufferevent_incref(link->stream);
	TAILQ_INSERT_TAIL(&links.all, link, entry);
	links.count++;
	event_active(link->timer, EV_TIMEOUT, 0);
	/* libevent would empty the backlog, and take a descriptor for each connection in it before
	 * any was closed. */
	listener_pause(listener, 0);
	return link;
}
