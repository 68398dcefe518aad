#include "daemon/network/remote.h"

#include "base/clock.h"
#include "daemon/util/log.h"
#include "daemon/util/thread.h"

#include <errno.h>
#include <event2/buffer.h>
#include <event2/event.h>
#include <sys/socket.h>

/* Timers fire on the kernel's tick, which may be 10 ms. The messages that follow a late one make up
 * for this much of the delay, still one in each turn of the loop. */
#define MAX_CATCH_UP (20 * MILLISECOND)

enum {
	MAX_RATE = 1000,	/* messages in a second */
	MAX_MESSAGE = 16 << 10, /* has room for the longest URL */
};

/* The next read finds the end of the stream, so the connection is closed in one place only. */
static void remote_break(struct remote *remote)
{
	shutdown(remote->fd, SHUT_RDWR);
	evbuffer_drain(remote->output, SIZE_MAX);
}

/* Writes what is unsent or, if there is nothing and no pause either, waits for a message. */
static void on_ready(evutil_socket_t none, short what, void *context)
{
	struct remote *remote = context;

	(void)none, (void)what;
	if (evbuffer_get_length(remote->output) && evbuffer_write(remote->output, remote->fd) < 0 &&
	    errno != EAGAIN)
		remote_break(remote);
	if (evbuffer_get_length(remote->output)) {
		event_del(remote->readable);
		event_add(remote->writable, NULL);
	} else if (!evtimer_pending(remote->pause, NULL)) {
		event_add(remote->readable, NULL);
	}
}

void remote_send_frame(struct remote *remote, const struct frame *frame)
{
	if (!remote->output)
		return;
	if (!frame->body || evbuffer_add(remote->output, frame->header, FRAME_HEADER_SIZE) ||
	    evbuffer_add(remote->output, frame->body, frame->length))
		remote_break(remote);
	on_ready(-1, 0, remote);
}

void remote_send(struct remote *remote, const Gateway__ToGateway *message)
{
	__attribute__((cleanup(frame_deinit))) struct frame frame = { 0 };

	frame_pack(&frame, &message->base, SIZE_MAX);
	remote_send_frame(remote, &frame);
}

#define ANSWER(...) \
	TO_GATEWAY(ANSWER, answer, LOCAL_MESSAGE(Gateway__Answer, gateway__answer, __VA_ARGS__))

static void on_answered(void *context)
{
	struct remote_call *call = context;
	struct answer *made = &call->requester.answer;

	remote_send(call->remote,
		    ANSWER(.id = call->id, .reply = { made->frame.length, made->frame.body },
			   .greeted = call->requester.greeted, .last = made->last,
			   .media_type = (char *)made->media_type));
	answer_deinit(made);
	call->remote = NULL;
}

/* Returns false if the gateway has too many calls running. */
static bool remote_serve(struct remote *remote, const Gateway__Call *wanted)
{
	struct remote_call *call = remote->calls;

	if (wanted->ping) {
		remote_send(remote, ANSWER(.id = wanted->id, .ping = true));
		return true;
	}
	while (call->remote)
		if (++call == remote->calls + GATEWAY_MAX_CALLS)
			return false;
	*call = (struct remote_call){
		.remote = remote,
		.id = wanted->id,
		.requester = { .heap = remote->heap,
			       .reporter = remote->reporter,
			       .uid = (uid_t)-1,
			       .remote = true,
			       .read_only = remote->read_only || wanted->read_only,
			       .greeted = wanted->greeted,
			       .answered = on_answered,
			       .context = call },
	};
	if (request_handle(&call->requester, wanted->request.data, wanted->request.len))
		on_answered(call);
	return true;
}

static void remote_lose(struct remote *remote, const char *cause)
{
	remote_close(remote);
	remote->lost(remote->context, cause);
}

static void remote_note(struct remote *remote, const Gateway__Notice *notice)
{
	size_t topic = (size_t)notice->topic;

	if (notice->error || topic >= ARRAY_SIZE(remote->next_warnings))
		remote_lose(remote, notice->text);
	else if (topic != GATEWAY__TOPIC__TOPIC_SETUP && log_is_due(&remote->next_warnings[topic]))
		log_warning("%s", notice->text);
}

/* A part of a message is followed by a pause too, so that a trickle of bytes gains nothing. */
static void on_readable(evutil_socket_t fd, short what, void *context)
{
	struct remote *remote = context;
	struct frame *input = &remote->input;
	int error = frame_receive(input, fd, MAX_MESSAGE, NULL);
	int64_t now = clock_now();

	(void)what;
	remote->next_read = MAX(remote->next_read, now - MAX_CATCH_UP) + SECOND / MAX_RATE;
	timer_set(remote->pause, remote->next_read - now);
	if (error == -EAGAIN)
		return;

	Gateway__ToDaemon *message =
		error ? NULL : gateway__to_daemon__unpack(NULL, input->length, input->body);

	frame_deinit(input);
	if (message && message->body_case == GATEWAY__TO_DAEMON__BODY_NOTICE)
		remote_note(remote, message->notice);
	else if (!message || message->body_case != GATEWAY__TO_DAEMON__BODY_CALL ||
		 !remote_serve(remote, message->call))
		remote_lose(remote, NULL);
	if (message)
		gateway__to_daemon__free_unpacked(message, NULL);
}

int remote_open(struct remote *remote, int fd)
{
	remote->fd = fd;
	remote->output = evbuffer_new();
	if (!remote->output)
		return -ENOMEM;
	remote->readable = event_new(remote->events, fd, EV_READ, on_readable, remote);
	remote->writable = event_new(remote->events, fd, EV_WRITE, on_ready, remote);
	remote->pause = evtimer_new(remote->events, on_ready, remote);
	if (remote->readable && remote->writable && remote->pause &&
	    event_add(remote->readable, NULL) == 0)
		return 0;
	remote_close(remote);
	return -ENOMEM;
}

void remote_close(struct remote *remote)
{
	if (!remote->output)
		return;
	for (size_t at = 0; at < GATEWAY_MAX_CALLS; at++) {
		request_cancel(&remote->calls[at].requester);
		remote->calls[at].remote = NULL;
	}
	timer_free(remote->readable);
	timer_free(remote->writable);
	timer_free(remote->pause);
	frame_deinit(&remote->input);
	evbuffer_free(remote->output);
	remote->output = NULL;
}
