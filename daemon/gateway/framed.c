#include "daemon/gateway/framed.h"

#include "daemon/control/request.h"
#include "daemon/gateway/acceptor.h"
#include "daemon/gateway/link.h"

#include <endian.h>
#include <errno.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>

struct caller {
	struct link link;
	struct requester requester;
	bool last; /* the reply that is being sent */
	size_t length;
	uint8_t request[FRAME_MAX_REQUEST];
};

static void on_answered(void *link)
{
	link_finish(link);
}

static void caller_start(void *context)
{
	struct caller *caller = context;

	if (request_handle(&caller->requester, caller->request, caller->length))
		link_finish(&caller->link);
}

static void caller_cancel(void *context)
{
	struct caller *caller = context;

	request_cancel(&caller->requester);
}

static void on_body_sent(const void *body, size_t length, void *memory)
{
	(void)body, (void)length;
	free(memory);
}

static void caller_reply(struct link *link)
{
	struct caller *caller = (struct caller *)link;
	struct answer *answer = &caller->requester.answer;
	struct frame *frame = &answer->frame;
	struct evbuffer *output = bufferevent_get_output(link->stream);

	if (!link_begin_reply(link, frame->length))
		answer_refuse(answer, -ENOBUFS,
			      "slubd holds too many replies that nobody has read; try again");
	if (!frame->body || evbuffer_add(output, frame->header, FRAME_HEADER_SIZE) ||
	    (frame->length && evbuffer_add_reference(output, frame->body, frame->length,
						     on_body_sent, frame->body))) {
		link_close(link);
		return;
	}
	if (frame->length)
		frame->body = NULL;
	caller->last = answer->last;
	answer_deinit(answer);
}

static void caller_excuse(struct link *link, int error, const char *reason)
{
	struct answer answer = { 0 };

	answer_refuse(&answer, error, "%s", reason);
	if (answer.frame.body) {
		link_send_last(link, answer.frame.header, FRAME_HEADER_SIZE);
		link_send_last(link, answer.frame.body, answer.frame.length);
	}
	answer_deinit(&answer);
}

/* Nothing more is read until the reply has left. */
static void on_readable(struct bufferevent *stream, void *context)
{
	struct caller *caller = context;
	struct link *link = &caller->link;
	struct evbuffer *input = bufferevent_get_input(stream);
	struct failure failure;
	uint32_t header;

	if ((link->state != LINK_NEW && link->state != LINK_IDLE) ||
	    evbuffer_copyout(input, &header, sizeof(header)) != sizeof(header))
		return;
	caller->length = be32toh(header);
	if (caller->length > FRAME_MAX_REQUEST) {
		failure_describe(&failure, "a request of %zu bytes is above the limit of %d",
				 caller->length, FRAME_MAX_REQUEST);
		caller_excuse(link, -EMSGSIZE, failure.text);
		link_close(link);
		return;
	}
	if (evbuffer_get_length(input) < sizeof(header) + caller->length)
		return;
	if (link_check_trust(link, &failure)) {
		caller_excuse(link, -EACCES, failure.text);
		link_close(link);
		return;
	}
	evbuffer_drain(input, sizeof(header));
	evbuffer_remove(input, caller->request, caller->length);
	bufferevent_disable(stream, EV_READ);
	link_submit(link, false);
}

static void on_written(struct bufferevent *stream, void *context)
{
	struct caller *caller = context;

	if (caller->link.state != LINK_REPLYING ||
	    evbuffer_get_length(bufferevent_get_output(stream)))
		return;
	if (caller->last || bufferevent_enable(stream, EV_READ)) {
		link_close(&caller->link);
		return;
	}
	link_end_reply(&caller->link);
	on_readable(stream, caller);
}

static void on_stream_event(struct bufferevent *stream, short what, void *link)
{
	(void)stream;
	if (what != BEV_EVENT_CONNECTED)
		link_close(link);
}

static bool never(void *context)
{
	(void)context;
	return false;
}

static bool caller_open(struct link *link)
{
	struct caller *caller = (struct caller *)link;

	caller->requester = (struct requester){ .heap = link->links->heap,
						.reporter = link->links->reporter,
						.uid = (uid_t)-1,
						.remote = true,
						.read_only = !link->links->secure,
						.may_get_fds = never,
						.answered = on_answered,
						.context = link };
	bufferevent_setcb(link->stream, on_readable, on_written, on_stream_event, link);
	return bufferevent_enable(link->stream, EV_READ | EV_WRITE) == 0;
}

static void caller_hang_up(struct link *link)
{
	bufferevent_free(link->stream);
}

static void caller_deinit(struct link *link)
{
	answer_deinit(&((struct caller *)link)->requester.answer);
}

static const struct link_protocol protocol = {
	.size = sizeof(struct caller),
	.open = caller_open,
	.excuse = caller_excuse,
	.hang_up = caller_hang_up,
	.start = caller_start,
	.cancel = caller_cancel,
	.reply = caller_reply,
	.deinit = caller_deinit,
};

static void on_accepted(struct evconnlistener *listener, evutil_socket_t fd, struct sockaddr *from,
			int length, void *links)
{
	struct link *link = link_new(links, &protocol, listener);

	(void)from, (void)length;
	if (link)
		bufferevent_setfd(link->stream, fd);
	else
		close(fd);
}

struct evconnlistener *framed_listen(struct links *links, int socket)
{
	return acceptor_new(links->events, socket, on_accepted, links);
}
