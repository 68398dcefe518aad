/* --http: serves the reports and the page over links, with libevent's evhttp.
 *
 * evhttp 2.1 neither counts its connections nor tells of one before its first request. So each
 * gets its stream from a link, which then finds the connection as the context of the stream's
 * callbacks. */
#include "daemon/gateway/link.h"
#include "daemon/gateway/route.h"
#include "proto/call.h"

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

static bool checks_host;

struct http_link {
	struct link link;
	struct evhttp_connection *connection;
	struct evhttp_request *request; /* until it is answered */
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
 * when a reply begins, and when that has been sent. */
static void http_stop_reading(struct http_link *http)
{
	bufferevent_disable(http->link.stream, EV_READ);
}

/* Sends what is in the request's output buffer. */
static void http_send(struct http_link *http, int status, const char *media_type)
{
	struct evhttp_request *request = http->request;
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
	http->request = NULL;
	evhttp_request_set_on_complete_cb(request, on_sent, http);
	if (failed) {
		evbuffer_drain(body, evbuffer_get_length(body));
		evhttp_send_error(request, HTTP_SERVUNAVAIL, NULL);
	} else {
		evhttp_send_reply(request, status, NULL, NULL);
	}
	http_stop_reading(http);
}

static void http_say(struct http_link *http, int status, const char *line)
{
	link_begin_reply(&http->link, strlen(line));
	evbuffer_add_printf(evhttp_request_get_output_buffer(http->request), "%s\n", line);
	http_send(http, status, PLAIN_TEXT);
}

static void http_serve(struct http_link *http, const void *bytes, size_t length,
		       const char *media_type)
{
	struct evbuffer *body = evhttp_request_get_output_buffer(http->request);

	if (link_begin_reply(&http->link, length) &&
	    (!length || evbuffer_add(body, bytes, length) == 0))
		http_send(http, HTTP_OK, media_type);
	else
		http_say(http, HTTP_SERVUNAVAIL, NO_ROOM_FOR_REPLY);
}

static void on_answered(void *context, const Gateway__Answer *answer)
{
	struct http_link *http = context;
	AUTO_REPLY Slubd__Reply *reply =
		slubd__reply__unpack(NULL, answer->reply.len, answer->reply.data);

	if (answer->ping)
		http_say(http, HTTP_OK, "ok");
	else if (reply && reply->error)
		http_say(http, status_of(-(int)reply->error), reply->reason);
	else if (!reply || reply->body_case != SLUBD__REPLY__BODY_OUTPUT)
		http_say(http, HTTP_SERVUNAVAIL, "slubd has no memory for the reply");
	else
		http_serve(http, reply->output->text.data, reply->output->text.len,
			   answer->media_type);
}

static int http_route(struct http_link *http, struct failure *failure)
{
	const struct evhttp_uri *uri = evhttp_request_get_evhttp_uri(http->request);
	const char *path = uri ? evhttp_uri_get_path(uri) : NULL;
	__attribute__((cleanup(frame_deinit))) struct frame request = { 0 };
	Gateway__Call call = GATEWAY__CALL__INIT;

	if (!path || *path++ != '/')
		return fail(failure, -EINVAL, "the path must start with /");

	const struct page_file *file = page_find(path);

	if (file) {
		http_serve(http, file->bytes, file->length, page_media_type(file));
		return 0;
	}
	call.ping = strcmp(path, "healthz") == 0 || strcmp(path, "healthz/") == 0;

	int error =
		call.ping ? 0
			  : route_report(&request, path, evhttp_uri_get_query(uri) ?: "", failure);

	call.request = (ProtobufCBinaryData){ request.length, request.body };
	call.greeted = call.read_only = true;
	if (!error)
		link_submit(&http->link, &call);
	return error;
}

static struct http_link *http_find(struct evhttp_request *request)
{
	const struct bufferevent *stream =
		evhttp_connection_get_bufferevent(evhttp_request_get_connection(request));
	struct link *link = TAILQ_FIRST(&links.all);

	while (link->stream != stream)
		link = TAILQ_NEXT(link, entry);
	return (struct http_link *)link;
}

static void on_request(struct evhttp_request *request, void *context)
{
	struct http_link *http = http_find(request);
	struct evkeyvalq *headers = evhttp_request_get_output_headers(request);
	enum evhttp_cmd_type method = evhttp_request_get_command(request);
	const char *host = evhttp_request_get_host(request);
	struct failure failure;

	(void)context;
	http->request = request;
	http_stop_reading(http);
	if (link_check_trust(&http->link, &failure)) {
		evhttp_add_header(headers, "Connection", "close");
		http_say(http, STATUS_FORBIDDEN, failure.text);
	} else if (strncmp(evhttp_request_get_uri(request), "//", 2) == 0) {
		/* evhttp has taken the first part of such a path for the host. */
		http_say(http, HTTP_BADREQUEST, "the path must start with one /, not two");
	} else if (checks_host && host && !route_host_is_literal(host)) {
		http_say(http, STATUS_FORBIDDEN,
			 "without TLS, the Host must be localhost or an IP address");
	} else if (method != EVHTTP_REQ_GET && method != EVHTTP_REQ_HEAD) {
		evhttp_add_header(headers, "Allow", "GET, HEAD");
		evhttp_add_header(headers, "Connection", "close");
		http_say(http, HTTP_BADMETHOD, "only GET and HEAD are served");
	} else {
		int error = http_route(http, &failure);

		if (error)
			http_say(http, status_of(error), failure.text);
	}
}

/* When a connection fails, evhttp lets go of a request that has had no reply. */
static void on_closed(struct evhttp_connection *connection, void *context)
{
	struct http_link *http = context;

	(void)connection;
	if (http->request && !evhttp_request_get_connection(http->request))
		evhttp_request_free(http->request);
	http->connection = NULL; /* evhttp is freeing it */
	link_close(&http->link);
}

/* A stream that evhttp has already freed has no context. */
static bool http_open(struct link *link)
{
	struct http_link *http = (struct http_link *)link;
	void *connection;

	bufferevent_getcb(link->stream, NULL, NULL, NULL, &connection);
	http->connection = connection;
	if (connection)
		evhttp_connection_set_closecb(connection, on_closed, http);
	return connection;
}

static void http_refuse(struct link *link, int error, const char *reason)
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

static void http_hang_up(struct link *link)
{
	struct http_link *http = (struct http_link *)link;

	if (!http->connection)
		return;
	evhttp_connection_set_closecb(http->connection, NULL, NULL);
	evhttp_connection_free(http->connection);
}

static const struct link_protocol protocol = {
	.size = sizeof(struct http_link),
	.open = http_open,
	.refuse = http_refuse,
	.hang_up = http_hang_up,
	.answered = on_answered,
};

/* This must not return NULL, since evhttp would then make a stream itself, without TLS. */
static struct bufferevent *on_accepted(struct event_base *events, void *listener)
{
	(void)events;
	return link_new(&protocol, listener)->stream;
}

void http_listen(int socket, bool check_host)
{
	struct evhttp *server = evhttp_new(links.events);
	struct evconnlistener *listener = links_listen(socket, NULL);

	checks_host = check_host;
	must(server && evhttp_bind_listener(server, listener));
	evhttp_set_max_headers_size(server, NET_MAX_HEADERS);
	evhttp_set_max_body_size(server, NET_MAX_BODY);
	evhttp_set_allowed_methods(server, UINT16_MAX);
	evhttp_set_bevcb(server, on_accepted, listener);
	evhttp_set_gencb(server, on_request, NULL);
}
