/* --listen: passes the frames of the control protocol between links and slubd, unparsed. */
#include "daemon/gateway/link.h"
#include "proto/slub.pb-c.h"

#include <errno.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>

struct framed_link {
	struct link link;
	bool greeted;
	bool last; /* the link ends after the reply that is being sent */
};

static struct frame refusal_pack(int error, const char *reason)
{
	Slubd__Reply reply = SLUBD__REPLY__INIT;
	struct frame frame;

	reply.error = (uint32_t)-error;
	reply.reason = (char *)reason;
	must(!frame_pack(&frame, &reply.base, SIZE_MAX));
	return frame;
}

static void framed_refuse(struct link *link, int error, const char *reason)
{
	struct frame frame = refusal_pack(error, reason);

	link_send_last(link, frame.header, FRAME_HEADER_SIZE);
	link_send_last(link, frame.body, frame.length);
	frame_deinit(&frame);
}

static void on_answered(void *context, const Gateway__Answer *answer)
{
	struct framed_link *framed = context;
	struct link *link = &framed->link;
	struct frame frame = frame_of(answer->reply.data, answer->reply.len);
	__attribute__((cleanup(frame_deinit))) struct frame refusal = { 0 };

	framed->greeted = answer->greeted;
	framed->last = answer->last;
	if (!link_begin_reply(link, frame.length)) {
		refusal = refusal_pack(-ENOBUFS, NO_ROOM_FOR_REPLY);
		frame = refusal;
	}
	if ((answer->last && !frame.length) ||
	    bufferevent_write(link->stream, frame.header, FRAME_HEADER_SIZE) ||
	    (frame.length && bufferevent_write(link->stream, frame.body, frame.length)))
		link_close(link);
}

/* Nothing more is read until the reply has left. */
static void on_readable(struct bufferevent *stream, void *context)
{
	struct framed_link *framed = context;
	struct link *link = &framed->link;
	struct evbuffer *input = bufferevent_get_input(stream);
	ssize_t length = buffer_frame_length(input);
	Gateway__Call call = GATEWAY__CALL__INIT;
	uint8_t request[FRAME_MAX_REQUEST];
	struct failure failure;

	if ((link->state != LINK_NEW && link->state != LINK_IDLE) || length < 0)
		return;
	if (length > FRAME_MAX_REQUEST) {
		failure_describe(&failure, "a request of %zd bytes is above the limit of %d",
				 length, FRAME_MAX_REQUEST);
		link_refuse(link, -EMSGSIZE, failure.text);
		return;
	}
	if (evbuffer_get_length(input) < FRAME_HEADER_SIZE + (size_t)length)
		return;
	if (link_check_trust(link, &failure)) {
		link_refuse(link, -EACCES, failure.text);
		return;
	}
	call.request = (ProtobufCBinaryData){ (size_t)length, request };
	call.greeted = framed->greeted;
	evbuffer_drain(input, FRAME_HEADER_SIZE);
	evbuffer_remove(input, request, call.request.len);
	bufferevent_disable(stream, EV_READ);
	link_submit(link, &call);
}

static void on_written(struct bufferevent *stream, void *context)
{
	struct framed_link *framed = context;

	if (framed->link.state != LINK_REPLYING ||
	    evbuffer_get_length(bufferevent_get_output(stream)))
		return;
	if (framed->last || bufferevent_enable(stream, EV_READ)) {
		link_close(&framed->link);
		return;
	}
	link_end_reply(&framed->link);
	on_readable(stream, framed);
}

static void on_stream_event(struct bufferevent *stream, short what, void *link)
{
	(void)stream;
	if (what != BEV_EVENT_CONNECTED)
		link_close(link);
}

static bool framed_open(struct link *link)
{
	bufferevent_setcb(link->stream, on_readable, on_written, on_stream_event, link);
	return bufferevent_enable(link->stream, EV_READ | EV_WRITE) == 0;
}

static void framed_hang_up(struct link *link)
{
	bufferevent_free(link->stream);
}

static const struct link_protocol protocol = {
	.size = sizeof(struct framed_link),
	.open = framed_open,
	.refuse = framed_refuse,
	.hang_up = framed_hang_up,
	.answered = on_answered,
};

static void on_accepted(struct evconnlistener *listener, evutil_socket_t fd, struct sockaddr *from,
			int length, void *context)
{
	(void)from, (void)length, (void)context;
	bufferevent_setfd(link_new(&protocol, listener)->stream, fd);
}

void framed_listen(int socket)
{
	links_listen(socket, on_accepted);
}
