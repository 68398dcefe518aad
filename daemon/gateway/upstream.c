#include "daemon/gateway/upstream.h"

#include "base/clock.h"
#include "base/failure.h"

#include <endian.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/event.h>
#include <stdarg.h>
#include <stdio.h>

#define TO_DAEMON(CASE, member, value)                       \
	LOCAL_MESSAGE(Gateway__ToDaemon, gateway__to_daemon, \
		      .body_case = GATEWAY__TO_DAEMON__BODY_##CASE, .member = (value))

static struct {
	struct bufferevent *stream;
	void (*told)(const Gateway__ToGateway *message);
	TAILQ_HEAD(, call) calls; /* the oldest first */
	size_t unanswered[2];	  /* requests and pings, also those that were withdrawn */
	uint64_t last_id;
	int64_t next_warnings[GATEWAY__TOPIC__TOPIC_COUNT];
} upstream = { .calls = TAILQ_HEAD_INITIALIZER(upstream.calls) };

ssize_t buffer_frame_length(struct evbuffer *input)
{
	uint32_t header;

	if (evbuffer_copyout(input, &header, sizeof(header)) != sizeof(header))
		return -1;
	return be32toh(header);
}

/* Empties the frame. */
static void upstream_send(struct frame *frame)
{
	must(!bufferevent_write(upstream.stream, frame->header, FRAME_HEADER_SIZE) &&
	     !bufferevent_write(upstream.stream, frame->body, frame->length));
	frame_deinit(frame);
}

static void upstream_dispatch(void)
{
	for (struct call *call = TAILQ_FIRST(&upstream.calls); call;
	     call = TAILQ_NEXT(call, entry)) {
		if (call->state == CALL_SENT ||
		    upstream.unanswered[call->ping] == GATEWAY_MAX_CALLS)
			continue;
		upstream.unanswered[call->ping]++;
		call->state = CALL_SENT;
		upstream_send(&call->frame);
	}
}

void upstream_submit(struct call *call, Gateway__Call *message)
{
	call->id = message->id = ++upstream.last_id;
	call->ping = message->ping;
	call->state = CALL_WAITING;
	must(!frame_pack(&call->frame, &TO_DAEMON(CALL, call, message)->base, SIZE_MAX));
	TAILQ_INSERT_TAIL(&upstream.calls, call, entry);
	upstream_dispatch();
}

void upstream_withdraw(struct call *call)
{
	if (call->state != CALL_NONE)
		TAILQ_REMOVE(&upstream.calls, call, entry);
	call->state = CALL_NONE;
	frame_deinit(&call->frame);
}

void upstream_notify(Gateway__Topic topic, int error, const char *text)
{
	Gateway__Notice *notice = LOCAL_MESSAGE(Gateway__Notice, gateway__notice, .topic = topic,
						.error = (uint32_t)-error, .text = (char *)text);
	struct frame frame;

	must(!frame_pack(&frame, &TO_DAEMON(NOTICE, notice, notice)->base, SIZE_MAX));
	upstream_send(&frame);
}

/* slubd limits its log itself. This limit keeps warnings from using up the rate of requests. */
void upstream_warn(Gateway__Topic topic, const char *format, ...)
{
	struct failure warning;
	va_list arguments;

	if (clock_now() < upstream.next_warnings[topic])
		return;
	upstream.next_warnings[topic] = clock_now() + SECOND;
	va_start(arguments, format);
	vsnprintf(warning.text, sizeof(warning.text), format, arguments);
	va_end(arguments);
	upstream_notify(topic, 0, warning.text);
}

static void upstream_deliver(const Gateway__Answer *answer)
{
	struct call *call = TAILQ_FIRST(&upstream.calls);

	while (call && call->id != answer->id)
		call = TAILQ_NEXT(call, entry);
	upstream.unanswered[!!answer->ping]--;
	if (call) {
		upstream_withdraw(call);
		call->answered(call->context, answer);
	}
	upstream_dispatch();
}

static void on_readable(struct bufferevent *stream, void *context)
{
	struct evbuffer *input = bufferevent_get_input(stream);
	ssize_t length;

	(void)context;
	while ((length = buffer_frame_length(input)) >= 0 &&
	       evbuffer_get_length(input) >= FRAME_HEADER_SIZE + (size_t)length) {
		evbuffer_drain(input, FRAME_HEADER_SIZE);

		Gateway__ToGateway *message = gateway__to_gateway__unpack(
			NULL, (size_t)length, evbuffer_pullup(input, length));

		must(message);
		evbuffer_drain(input, (size_t)length);
		if (message->body_case == GATEWAY__TO_GATEWAY__BODY_ANSWER)
			upstream_deliver(message->answer);
		else
			upstream.told(message);
		gateway__to_gateway__free_unpacked(message, NULL);
	}
}

static void on_closed(struct bufferevent *stream, short what, void *context)
{
	(void)stream, (void)what, (void)context;
	_exit(EXIT_SUCCESS);
}

void upstream_init(struct event_base *events, int fd, void (*told)(const Gateway__ToGateway *))
{
	upstream.told = told;
	/* slubd's messages come before the peers', so a reload holds for every later request. */
	must(!event_base_priority_init(events, 2));
	upstream.stream = bufferevent_socket_new(events, fd, 0);
	must(upstream.stream && !bufferevent_priority_set(upstream.stream, 0));
	bufferevent_setcb(upstream.stream, on_readable, NULL, on_closed, NULL);
	must(!bufferevent_enable(upstream.stream, EV_READ));
}
