#include "daemon/gateway/network.h"

#include "daemon/gateway/acceptor.h"
#include "daemon/gateway/framed.h"
#include "daemon/gateway/http.h"
#include "daemon/gateway/link.h"
#include "daemon/network/endpoint.h"
#include "daemon/util/log.h"
#include "proto/tls.h"

#include <errno.h>
#include <event2/event.h>
#include <event2/listener.h>
#include <string.h>

enum {
	NICENESS = 5, /* on a shared CPU, handshakes give way to the event loop */
};

struct network {
	int framed_socket;
	int http_socket;
	SSL_CTX *tls; /* until the links take it */
	bool revokes; /* it has, or should have, revocation lists */
	struct links links;
	struct evconnlistener *framed;
	struct http *http;
	struct wakeup stop;
	pthread_t thread;
	bool running;
};

static int tls_load(const struct network_settings *settings, SSL_CTX **tls, struct failure *failure)
{
	struct tls_files files = { settings->tls_cert, settings->tls_key, settings->tls_ca,
				   settings->tls_crl };

	return tls_context_new(tls, &files, TLS_SERVER, failure);
}

int network_check(const struct network_settings *settings, struct failure *failure)
{
	SSL_CTX *tls = NULL;
	int error = network_settings_check(settings, failure) ?: tls_load(settings, &tls, failure);

	SSL_CTX_free(tls);
	return error;
}

static int socket_obtain(int *socket, const char *address, int *passed, size_t passed_count,
			 struct failure *failure)
{
	struct endpoint wanted;

	if (!address)
		return 0;

	int error = endpoint_parse(&wanted, address, failure);

	if (error)
		return error;
	for (size_t at = 0; at < passed_count && *socket < 0; at++) {
		struct endpoint offered = endpoint_of(passed[at]);

		if (endpoint_equals(&offered, &wanted))
			*socket = fd_take(&passed[at]);
	}
	if (*socket < 0)
		*socket = endpoint_listen(&wanted, failure);
	return MIN(*socket, 0);
}

int network_new(struct network **networkp, const struct network_settings *settings, int *passed,
		size_t passed_count, struct failure *failure)
{
	struct network *network = *networkp = malloc(sizeof(*network));

	if (!network)
		return fail(failure, -ENOMEM, "no memory for the network");
	*network = (struct network){ .framed_socket = -1,
				     .http_socket = -1,
				     .revokes = settings->tls_crl != NULL };

	int error = network_settings_check(settings, failure);

	if (!error)
		error = tls_load(settings, &network->tls, failure);
	if (!error)
		error = socket_obtain(&network->framed_socket, settings->listen, passed,
				      passed_count, failure);
	if (!error)
		error = socket_obtain(&network->http_socket, settings->http, passed, passed_count,
				      failure);
	for (size_t at = 0; !error && at < passed_count; at++) {
		struct endpoint offered = endpoint_of(passed[at]);

		if (passed[at] >= 0)
			error = fail(failure, -EPROTOTYPE,
				     "the socket unit listens on %s, which is the address of "
				     "neither listen nor http",
				     endpoint_format(&offered).text);
	}
	return error;
}

static void *network_run(void *context)
{
	struct network *network = context;

	/* On Linux this moves the calling thread alone. */
	if (nice(NICENESS) == -1 && errno == EPERM)
		log_warning("cannot lower the priority of the network: %m");
	if (event_base_dispatch(network->links.events) < 0)
		log_error("the network's event loop failed: %m");
	return NULL;
}

static void on_stop(void *events)
{
	event_base_loopbreak(events);
}

static int network_prepare(struct network *network, struct event_base *loop)
{
	struct links *links = &network->links;

	links->events = event_base_new();
	if (!links->events)
		return -ENOMEM;

	int error = links_init(links, loop);

	links_set_tls(links, network->tls);
	network->tls = NULL;
	if (error)
		return error;
	if (network->framed_socket >= 0)
		network->framed = framed_listen(links, network->framed_socket);
	if (network->http_socket >= 0)
		network->http = http_new(links, network->http_socket);
	if ((network->framed_socket >= 0 && !network->framed) ||
	    (network->http_socket >= 0 && !network->http))
		return -ENOMEM;
	return wakeup_init(&network->stop, links->events, on_stop, links->events);
}

static void network_announce(const struct network *network)
{
	struct endpoint framed = endpoint_of(network->framed_socket);
	struct endpoint http = endpoint_of(network->http_socket);
	bool secure = network->links.secure;

	if (network->framed)
		log_info("serving the protocol at %s, %s", endpoint_format(&framed).text,
			 secure ? "with mutual TLS" : "read-only");
	if (network->http)
		log_info("serving HTTP at %s://%s/", secure ? "https" : "http",
			 endpoint_format(&http).text);
}

int network_start(struct network *network, struct event_base *loop, struct heap *heap,
		  struct reporter *reporter, struct failure *failure)
{
	if (network->framed_socket < 0 && network->http_socket < 0)
		return 0;
	network->links = (struct links){ .heap = heap,
					 .reporter = reporter,
					 .secure = network->tls != NULL };

	int error = network_prepare(network, loop);

	if (!error)
		error = thread_start(&network->thread, "slubd-network", -1, network_run, network);
	if (error)
		return fail(failure, error, "cannot start the network: %s", strerror(-error));
	network->running = true;
	network_announce(network);
	return 0;
}

/* The old lists would admit whoever has just been revoked. */
void network_miss_reload(struct network *network, const char *cause)
{
	if (!network->links.secure || !network->revokes)
		return;
	network->links.barred = true;
	log_error("the network serves nobody until a reload succeeds: %s", cause);
}

void network_reload(struct network *network, const struct network_settings *settings)
{
	struct links *links = &network->links;
	struct failure failure;
	SSL_CTX *tls;

	if (!links->secure || !settings->tls_cert) {
		network_miss_reload(network, "the configuration names no TLS files");
	} else if (tls_load(settings, &tls, &failure) == 0) {
		links_set_tls(links, tls);
		links->barred = false;
		network->revokes = settings->tls_crl != NULL;
	} else if (settings->tls_crl || network->revokes) {
		network->revokes = true;
		network_miss_reload(network, failure.text);
	} else {
		log_warning("the certificates stay: %s", failure.text);
	}
}

void network_free(struct network *network)
{
	if (!network)
		return;
	if (network->running) {
		wakeup_post(&network->stop);
		pthread_join(network->thread, NULL);
	}
	if (network->links.events) {
		http_stop(network->http);
		acceptor_stop(network->framed);
		links_deinit(&network->links);
		/* A callback that libevent has deferred holds its TLS stream until it has run. */
		event_base_loop(network->links.events, EVLOOP_NONBLOCK);
		http_free(network->http);
		if (network->framed)
			evconnlistener_free(network->framed);
		wakeup_deinit(&network->stop);
		event_base_free(network->links.events);
	}
	SSL_CTX_free(network->tls);
	fd_closep(&network->framed_socket);
	fd_closep(&network->http_socket);
	free(network);
}
