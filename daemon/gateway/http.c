/* evhttp 2.1 neither counts its connections nor tells of one before its first request. So each
 * gets its stream from a link, which then finds the connection as the context of the stream's
 * callbacks. */
#include "daemon/gateway/http.h"

#include "daemon/gateway/acceptor.h"
#include "daemon/gateway/limits.h"
#include "daemon/gateway/link.h"
#include "daemon/gateway/route.h"
#include "daemon/network/endpoint.h"

#include <errno.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/http.h>
#include <stdio.h>
#include <string.h>

#define PLAIN_TEXT "text/plain; charset=utf-8"

enum {
	STATUS_FORBIDDEN = 403,
};

struct http {
	struct links *links;
	struct evhttp *server;
	struct evconnlistener *listener; /* the server's */
	bool checks_host;
};

struct visitor {
	struct link link;
	struct evhttp_connection *connection;
	struct evhttp_request *request; /* until it is answered */
	struct route route;
	struct query *query;
	struct query_result result;
};

static const char *const common_headers[][2] = {
	{ "Cache-Control", "no-store" },
	{ "Content-Security-Policy",
	  "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
	  "img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'" },
	{ "Cross-Origin-Resource-Policy", "same-origin" },
	{ "Referrer-Policy", "no-referrer" },
	{ "X-Content-Type-Options", "nosniff" },
};

static int status_of(int error)
{
	switch (-error) {
	case ENOENT:
		return HTTP_NOTFOUND;
	case EINVAL:
	case ENAMETOOLONG:
		return HTTP_BADREQUEST;
	case EACCES:
	case EPERM:
		return STATUS_FORBIDDEN;
	case EAGAIN:
	case EBUSY:
	case ENOBUFS:
	case ENOMEM:
	case ETIMEDOUT:
		return HTTP_SERVUNAVAIL;
	default:
		return HTTP_INTERNAL;
	}
}

static void on_sent(struct evhttp_request *request, void *link)
{
	(void)request;
	link_end_reply(link);
}

/* evhttp would take a half-close for the client's end, and drop the reply. It starts to read again
 * when a reply begins, and when that is out. */
static void visitor_stop_reading(struct visitor *visitor)
{
	bufferevent_disable(visitor->link.stream, EV_READ);
}

/* Sends what is in the request's output buffer. */
static void visitor_send(struct visitor *visitor, int status, const char *media_type)
{
	struct evhttp_request *request = visitor->request;
	struct evkeyvalq *headers = evhttp_request_get_output_headers(request);
	struct evbuffer *body = evhttp_request_get_output_buffer(request);
	char length[24];

	snprintf(length, sizeof(length), "%zu", evbuffer_get_length(body));

	int failed = evhttp_add_header(headers, "Content-Type", media_type) ||
		     evhttp_add_header(headers, "Content-Length", length);

	for (size_t at = 0; at < ARRAY_SIZE(common_headers); at++)
		failed |= evhttp_add_header(headers, common_headers[at][0], common_headers[at][1]);
	if (evhttp_request_get_command(request) == EVHTTP_REQ_HEAD)
		evbuffer_drain(body, evbuffer_get_length(body));
	route_deinit(&visitor->route);
	visitor->request = NULL;
	evhttp_request_set_on_complete_cb(request, on_sent, visitor);
	if (failed) {
		evbuffer_drain(body, evbuffer_get_length(body));
		evhttp_send_error(request, HTTP_SERVUNAVAIL, NULL);
	} else {
		evhttp_send_reply(request, status, NULL, NULL);
	}
	visitor_stop_reading(visitor);
}

static void visitor_say(struct visitor *visitor, int status, const char *line)
{
	link_begin_reply(&visitor->link, strlen(line));
	evbuffer_add_printf(evhttp_request_get_output_buffer(visitor->request), "%s\n", line);
	visitor_send(visitor, status, PLAIN_TEXT);
}

static void on_body_sent(const void *body, size_t length, void *memory)
{
	(void)body, (void)length;
	free(memory);
}

/* Takes `memory` over, which may be NULL. */
static void visitor_serve(struct visitor *visitor, const void *bytes, size_t length, void *memory,
			  const char *media_type)
{
	struct evbuffer *body = evhttp_request_get_output_buffer(visitor->request);

	if (link_begin_reply(&visitor->link, length) &&
	    evbuffer_add_reference(body, bytes, length, on_body_sent, memory) == 0) {
		visitor_send(visitor, HTTP_OK, media_type);
		return;
	}
	free(memory);
	visitor_say(visitor, HTTP_SERVUNAVAIL,
		    "slubd holds too many replies that nobody has read; try again");
}

static void visitor_reply(struct link *link)
{
	struct visitor *visitor = (struct visitor *)link;
	struct query_result result = visitor->result;

	visitor->result = (struct query_result){ 0 };
	if (visitor->route.kind == ROUTE_HEALTH) {
		visitor_say(visitor, HTTP_OK, "ok");
	} else if (result.error) {
		free(result.text);
		visitor_say(visitor, status_of(result.error), result.failure.text);
	} else {
		visitor_serve(visitor, result.text, result.length, result.text, result.media_type);
	}
}

static void on_query_done(void *context, struct query_result *result)
{
	struct visitor *visitor = context;

	visitor->query = NULL;
	visitor->result = *result;
	result->text = NULL;
	link_finish(&visitor->link);
}

/* To have come this far is the proof of health: the event loop runs. */
static void visitor_start(void *context)
{
	struct visitor *visitor = context;
	struct query_request request = visitor->route.query;

	if (visitor->route.kind == ROUTE_QUERY) {
		request.done = on_query_done;
		request.context = visitor;
		visitor->result.error = query_start(&visitor->query, visitor->link.links->reporter,
						    &request, &visitor->result.failure);
		if (!visitor->result.error)
			return;
	}
	link_finish(&visitor->link);
}

static void visitor_cancel(void *context)
{
	struct visitor *visitor = context;

	query_cancel(visitor->query);
}

static void visitor_route(struct visitor *visitor)
{
	struct route *route = &visitor->route;
	struct failure failure;
	int error = route_init(route, evhttp_request_get_evhttp_uri(visitor->request), &failure);

	if (error)
		visitor_say(visitor, status_of(error), failure.text);
	else if (route->kind == ROUTE_FILE)
		visitor_serve(visitor, route->file->bytes, route->file->length, NULL,
			      page_media_type(route->file));
	else
		link_submit(&visitor->link, route->kind == ROUTE_HEALTH);
}

static struct visitor *http_find(const struct http *http, struct evhttp_request *request)
{
	const struct bufferevent *stream =
		evhttp_connection_get_bufferevent(evhttp_request_get_connection(request));
	struct link *link = TAILQ_FIRST(&http->links->all);

	while (link && link->stream != stream)
		link = TAILQ_NEXT(link, entry);
	return (struct visitor *)link;
}

static void on_request(struct evhttp_request *request, void *context)
{
	const struct http *http = context;
	struct visitor *visitor = http_find(http, request);
	struct evkeyvalq *headers = evhttp_request_get_output_headers(request);
	enum evhttp_cmd_type method = evhttp_request_get_command(request);
	const char *host = evhttp_request_get_host(request);
	struct failure failure;

	/* When there was no memory for a link, evhttp has made a stream itself, without TLS. */
	if (!visitor) {
		evhttp_send_error(request, HTTP_SERVUNAVAIL, NULL);
		return;
	}
	visitor->request = request;
	visitor_stop_reading(visitor);
	if (link_check_trust(&visitor->link, &failure)) {
		evhttp_add_header(headers, "Connection", "close");
		visitor_say(visitor, STATUS_FORBIDDEN, failure.text);
	} else if (strncmp(evhttp_request_get_uri(request), "//", 2) == 0) {
		/* evhttp has taken the first part of such a path for the host. */
		visitor_say(visitor, HTTP_BADREQUEST, "the path must start with one /, not two");
	} else if (http->checks_host && host && !route_host_is_literal(host)) {
		visitor_say(visitor, STATUS_FORBIDDEN,
			    "without TLS, the Host must be localhost or an IP address");
	} else if (method != EVHTTP_REQ_GET && method != EVHTTP_REQ_HEAD) {
		evhttp_add_header(headers, "Allow", "GET, HEAD");
		evhttp_add_header(headers, "Connection", "close");
		visitor_say(visitor, HTTP_BADMETHOD, "only GET and HEAD are served");
	} else {
		visitor_route(visitor);
	}
}

/* When a connection fails, evhttp lets go of a request that has had no reply. */
static void on_closed(struct evhttp_connection *connection, void *context)
{
	struct visitor *visitor = context;

	(void)connection;
	if (visitor->request && !evhttp_request_get_connection(visitor->request))
		evhttp_request_free(visitor->request);
	link_lose(&visitor->link);
}

/* A stream that evhttp has already freed has no context. */
static bool visitor_open(struct link *link)
{
	struct visitor *visitor = (struct visitor *)link;
	void *connection;

	bufferevent_getcb(link->stream, NULL, NULL, NULL, &connection);
	visitor->connection = connection;
	if (connection)
		evhttp_connection_set_closecb(connection, on_closed, visitor);
	return connection;
}

static void visitor_excuse(struct link *link, int error, const char *reason)
{
	char text[1024];
	int length =
		snprintf(text, sizeof(text),
			 "HTTP/1.1 %s\r\nConnection: close\r\nContent-Type: " PLAIN_TEXT
			 "\r\nContent-Length: %zu\r\n\r\n%s\n",
			 error == -ETIMEDOUT ? "408 Request Timeout" : "503 Service Unavailable",
			 strlen(reason) + 1, reason);

	link_send_last(link, text, (size_t)length);
}

static void visitor_hang_up(struct link *link)
{
	struct visitor *visitor = (struct visitor *)link;

	if (!visitor->connection)
		return;
	evhttp_connection_set_closecb(visitor->connection, NULL, NULL);
	evhttp_connection_free(visitor->connection);
}

static void visitor_deinit(struct link *link)
{
	struct visitor *visitor = (struct visitor *)link;

	route_deinit(&visitor->route);
	free(visitor->result.text);
}

static const struct link_protocol protocol = {
	.size = sizeof(struct visitor),
	.open = visitor_open,
	.excuse = visitor_excuse,
	.hang_up = visitor_hang_up,
	.start = visitor_start,
	.cancel = visitor_cancel,
	.reply = visitor_reply,
	.deinit = visitor_deinit,
};

static struct bufferevent *on_accepted(struct event_base *events, void *context)
{
	const struct http *http = context;
	struct link *link = link_new(http->links, &protocol, http->listener);

	(void)events;
	return link ? link->stream : NULL;
}

struct http *http_new(struct links *links, int socket)
{
	struct http *http = malloc(sizeof(*http));
	struct endpoint endpoint = endpoint_of(socket);

	if (!http)
		return NULL;
	*http = (struct http){ .links = links,
			       .server = evhttp_new(links->events),
			       .listener = acceptor_new(links->events, socket, NULL, NULL),
			       .checks_host = !links->secure && endpoint_is_loopback(&endpoint) };
	if (!http->server || !http->listener ||
	    !evhttp_bind_listener(http->server, http->listener)) {
		if (http->listener)
			evconnlistener_free(http->listener);
		http_free(http);
		return NULL;
	}
	evhttp_set_max_headers_size(http->server, NET_MAX_HEADERS);
	evhttp_set_max_body_size(http->server, NET_MAX_BODY);
	evhttp_set_allowed_methods(http->server, UINT16_MAX);
	evhttp_set_bevcb(http->server, on_accepted, http);
	evhttp_set_gencb(http->server, on_request, http);
	return http;
}

void http_stop(struct http *http)
{
	if (http)
		acceptor_stop(http->listener);
}

void http_free(struct http *http)
{
	if (http && http->server)
		evhttp_free(http->server);
	free(http);
}
