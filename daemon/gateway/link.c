#include "daemon/gateway/link.h"

#include "base/clock.h"
#include "daemon/gateway/acceptor.h"
#include "daemon/gateway/limits.h"
#include "daemon/util/log.h"
#include "proto/frame.h"
#include "proto/tls.h"

#include <errno.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/bufferevent_ssl.h>
#include <openssl/err.h>
#include <sys/resource.h>

void links_set_tls(struct links *links, SSL_CTX *tls)
{
	pthread_mutex_lock(&links->tls_mutex);

	SSL_CTX *old = links->tls;

	links->tls = tls;
	pthread_mutex_unlock(&links->tls_mutex);
	SSL_CTX_free(old);
}

/* Returns a reference, so that the event loop never waits for cryptography. */
static SSL_CTX *links_get_tls(struct links *links)
{
	pthread_mutex_lock(&links->tls_mutex);

	SSL_CTX *tls = links->tls;

	SSL_CTX_up_ref(tls);
	pthread_mutex_unlock(&links->tls_mutex);
	return tls;
}

static SSL *link_session(const struct link *link)
{
	return link->links->secure ? bufferevent_openssl_get_ssl(link->stream) : NULL;
}

int link_check_trust(struct link *link, struct failure *failure)
{
	if (!link->links->secure)
		return 0;
	if (link->links->barred)
		return fail(failure, -EACCES,
			    "slubd could not reload its TLS files, and trusts nobody; see its log");

	SSL_CTX *tls = links_get_tls(link->links);
	const char *fault = tls_client_fault(tls, link_session(link));

	SSL_CTX_free(tls);
	return fault ? fail(failure, -EACCES, "the certificate is no longer trusted: %s", fault)
		     : 0;
}

static void link_set_unsent(struct link *link, size_t bytes)
{
	link->links->unsent += bytes - link->unsent;
	link->unsent = bytes;
}

static void link_free(struct link *link)
{
	link->protocol->deinit(link);
	link_set_unsent(link, 0);
	event_free(link->timer);
	TAILQ_REMOVE(&link->links->all, link, entry);
	link->links->count--;
	free(link);
}

/* A watermark would not do: libevent spins on input that is full and that nobody takes. */
static void on_input(struct evbuffer *input, const struct evbuffer_cb_info *change, void *context)
{
	struct link *link = context;

	(void)change;
	if (evbuffer_get_length(input) > NET_MAX_INPUT)
		event_active(link->timer, EV_READ, 0);
}

static void link_end_session(struct link *link)
{
	SSL *session = link_session(link);

	if (!session)
		return;

	long verdict = SSL_get_verify_result(session);

	if (verdict != X509_V_OK && log_is_due(&link->links->next_tls_warning))
		log_warning("refused a peer's certificate: %s",
			    X509_verify_cert_error_string(verdict));
	if (SSL_is_init_finished(session))
		SSL_shutdown(session);
	ERR_clear_error();
}

static void link_end(struct link *link, bool hang_up)
{
	evbuffer_remove_cb(bufferevent_get_input(link->stream), on_input, link);
	evtimer_del(link->timer);
	link_end_session(link);
	if (hang_up)
		link->protocol->hang_up(link);
	bufferevent_decref(link->stream);
	link->stream = NULL;
	if (link->state != LINK_WORKING || relay_withdraw(&link->links->relay, &link->errand))
		link_free(link);
}

void link_close(struct link *link)
{
	link_end(link, true);
}

void link_lose(struct link *link)
{
	link_end(link, false);
}

void link_send_last(struct link *link, const void *bytes, size_t length)
{
	SSL *session = link_session(link);

	if (evbuffer_get_length(bufferevent_get_output(link->stream)))
		return;
	if (!link->links->secure)
		send(bufferevent_getfd(link->stream), bytes, length, MSG_DONTWAIT | MSG_NOSIGNAL);
	else if (SSL_is_init_finished(session))
		SSL_write(session, bytes, (int)length);
}

/* Silent strangers must not keep a scraper out, so the oldest of them goes first. */
static void links_shed(struct links *links, struct link *newest)
{
	struct link *link = TAILQ_FIRST(&links->all);
	struct failure failure;

	while (link != newest && link->state != LINK_NEW)
		link = TAILQ_NEXT(link, entry);
	failure_describe(&failure, "slubd is at its limit of %zu connections from the network",
			 links->max_count);
	if (log_is_due(&links->next_full_warning))
		log_warning("refusing connections: %s", failure.text);
	link->protocol->excuse(link, -EUSERS, failure.text);
	link_close(link);
}

static void link_admit(struct link *link)
{
	if (!link->protocol->open(link)) {
		link_close(link);
		return;
	}
	link->state = LINK_NEW;
	timer_set(link->timer, NET_REQUEST_SECONDS * SECOND);
	if (link->links->count > link->links->max_count)
		links_shed(link->links, link);
}

static void on_timer(evutil_socket_t none, short what, void *context)
{
	struct link *link = context;
	bool overdue = what & EV_TIMEOUT; /* or else there is too much input */

	(void)none;
	if (link->state == LINK_ARRIVING) {
		link_admit(link);
		return;
	}
	if (link->state == LINK_NEW && overdue) {
		link->protocol->excuse(link, -ETIMEDOUT, "no request arrived in time");
	} else if (link->state == LINK_WORKING && overdue) {
		/* Work that has begun takes as long as it takes. */
		if (!relay_withdraw(&link->links->relay, &link->errand))
			return;
		link->state = LINK_IDLE;
		link->protocol->excuse(link, -EBUSY,
				       "slubd is busy with other requests; try again");
	}
	link_close(link);
}

void link_submit(struct link *link, bool instant)
{
	timer_set(link->timer, NET_QUEUE_SECONDS * SECOND);
	link->errand.instant = instant;
	link->state = LINK_WORKING;
	relay_submit(&link->links->relay, &link->errand);
}

void link_finish(struct link *link)
{
	relay_finish(&link->links->relay, &link->errand);
}

static void on_errand_done(void *context)
{
	struct link *link = context;

	link->state = LINK_REPLYING;
	if (link->stream)
		link->protocol->reply(link);
	else
		link_free(link);
}

bool link_begin_reply(struct link *link, size_t bytes)
{
	bool fits = bytes <= NET_SMALL_REPLY || link->links->unsent + bytes <= NET_MAX_UNSENT;

	link->state = LINK_REPLYING;
	link_set_unsent(link, fits ? bytes : 0);
	timer_set(link->timer, (NET_REPLY_SECONDS + (int64_t)(link->unsent / MIB)) * SECOND);
	return fits;
}

void link_end_reply(struct link *link)
{
	link->state = LINK_IDLE;
	link_set_unsent(link, 0);
	timer_set(link->timer, TCP_IDLE_SECONDS * SECOND);
}

/* Has no socket yet, so that a failure cannot close it. */
static struct bufferevent *links_make_stream(struct links *links)
{
	if (!links->secure)
		return bufferevent_socket_new(links->events, -1, BEV_OPT_CLOSE_ON_FREE);

	SSL_CTX *tls = links_get_tls(links);
	SSL *session = SSL_new(tls);

	SSL_CTX_free(tls);
	return session ? bufferevent_openssl_socket_new(links->events, -1, session,
							BUFFEREVENT_SSL_ACCEPTING,
							BEV_OPT_CLOSE_ON_FREE)
		       : NULL;
}

struct link *link_new(struct links *links, const struct link_protocol *protocol,
		      struct evconnlistener *listener)
{
	struct link *link = calloc(1, protocol->size);

	if (link) {
		*link = (struct link){
			.links = links,
			.protocol = protocol,
			.stream = links_make_stream(links),
			.timer = evtimer_new(links->events, on_timer, link),
			.errand = { .start = protocol->start,
				    .cancel = protocol->cancel,
				    .done = on_errand_done,
				    .context = link },
		};
	}
	if (link && link->stream && link->timer &&
	    evbuffer_add_cb(bufferevent_get_input(link->stream), on_input, link)) {
		bufferevent_incref(link->stream);
		TAILQ_INSERT_TAIL(&links->all, link, entry);
		links->count++;
		event_active(link->timer, EV_TIMEOUT, 0);
	} else if (link) {
		if (link->stream)
			bufferevent_free(link->stream);
		timer_free(link->timer);
		free(link);
		link = NULL;
	}
	acceptor_yield(listener);
	return link;
}

int links_init(struct links *links, struct event_base *loop)
{
	struct rlimit files = { .rlim_cur = RLIM_INFINITY };

	getrlimit(RLIMIT_NOFILE, &files);
	links->max_count = MIN(files.rlim_cur / NET_SHARE_OF_FILES, NET_MAX_CONNECTIONS);
	links->tls_mutex = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
	TAILQ_INIT(&links->all);
	return relay_init(&links->relay, loop, links->events);
}

void links_deinit(struct links *links)
{
	relay_deinit(&links->relay);
	for (struct link *link = TAILQ_FIRST(&links->all), *next; link; link = next) {
		next = TAILQ_NEXT(link, entry);
		link->state = LINK_IDLE; /* the relay has let go of its errand */
		if (link->stream)
			link_close(link);
		else
			link_free(link);
	}
	SSL_CTX_free(links->tls);
}
