/* Theory: descriptors in flight.
 * The kernel counts descriptors that were sent but not received against the sender's limit on open
 * files, until the receiver reads them or closes its end. Closing our end frees none. So each
 * process has an allowance. A closed connection with unread descriptors is shut down but kept open,
 * since only its socket can tell when they have gone. */
#include "daemon/control/peer.h"

#include "base/clock.h"
#include "daemon/control/request.h"
#include "daemon/util/thread.h"

#include <errno.h>
#include <event2/event.h>
#include <linux/sockios.h>
#include <poll.h>
#include <sys/ioctl.h>

enum {
	MAX_CONNECTIONS = 2 * SHM_MAX_CLIENTS,
	MAX_UNREAD_FDS = 1024,
	MAX_DEFERRED_INPUT = 1024,
	SMALL_REPLY = 4096,  /* never refused, so that unread reports cannot stop allocation */
	PIPELINED_SHARE = 4, /* peers that pipeline get a quarter of the room for replies */
};

enum peer_state {
	PEER_READING,
	PEER_DEFERRED, /* its costly request waits until it has read the earlier replies */
	PEER_WORKING,  /* the heap has its job */
	PEER_WRITING,
	PEER_LINGERING, /* closed but for its unread descriptors */
};

struct peer {
	struct peers *peers;
	LIST_ENTRY(peer) link;
	LIST_ENTRY(peer) fd_holder_link; /* while unread_fds is not 0 */
	int fd;
	enum peer_state state;
	struct event *readable;
	struct event *writable;
	struct event *timer;
	struct frame request;
	struct requester requester;
	size_t reply_bytes;
	size_t unread_fds;
	int64_t poll_interval;
	int64_t deferred_at;
	bool pipelines; /* it sent more while its present request was being served */
};

static void peer_note_fds(struct peer *peer, size_t count)
{
	if (count && !peer->unread_fds)
		LIST_INSERT_HEAD(&peer->peers->fd_holders, peer, fd_holder_link);
	peer->unread_fds += count;
	peer->peers->unread_fds += count;
}

static void peer_forget_fds(struct peer *peer)
{
	if (peer->unread_fds)
		LIST_REMOVE(peer, fd_holder_link);
	peer->peers->unread_fds -= peer->unread_fds;
	peer->unread_fds = 0;
}

/* `queue` is SIOCINQ for what the peer has sent, or SIOCOUTQ for what it has not read. */
static int peer_queued_bytes(const struct peer *peer, unsigned long queue)
{
	int queued;

	return ioctl(peer->fd, queue, &queued) < 0 ? 0 : queued;
}

static size_t peer_count_fds(struct peer *peer)
{
	if (peer->unread_fds && !peer_queued_bytes(peer, SIOCOUTQ))
		peer_forget_fds(peer);
	return peer->unread_fds;
}

static bool peer_may_get_fds(void *context)
{
	const struct peer *asker = context;
	struct peers *peers = asker->peers;
	size_t held = 0;

	if (peers->unread_fds < peers->limits.unread_fds)
		return true;
	for (struct peer *peer = LIST_FIRST(&peers->fd_holders), *next; peer; peer = next) {
		next = LIST_NEXT(peer, fd_holder_link);
		if (peer_count_fds(peer) && peer->requester.pid == asker->requester.pid)
			held += peer->unread_fds;
	}
	return held < peers->limits.unread_fds;
}

static void peer_set_reply_bytes(struct peer *peer, size_t bytes)
{
	peer->peers->reply_bytes += bytes - peer->reply_bytes;
	peer->reply_bytes = bytes;
}

static void peer_drop_work(struct peer *peer)
{
	request_cancel(&peer->requester);
	frame_deinit(&peer->request);
	peer_set_reply_bytes(peer, 0);
}

static void peer_free(struct peer *peer)
{
	peer_drop_work(peer);
	peer_forget_fds(peer);
	timer_free(peer->readable);
	timer_free(peer->writable);
	timer_free(peer->timer);
	fd_closep(&peer->fd);
	LIST_REMOVE(peer, link);
	peer->peers->count--;
	free(peer);
}

static bool peer_set_timer(struct peer *peer, int64_t delay)
{
	struct timeval time = clock_timeval(delay);

	return evtimer_add(peer->timer, &time) == 0;
}

/* No event tells that the peer has read all that was sent, so a timer polls for that. */
static bool peer_poll_later(struct peer *peer)
{
	peer->poll_interval = MIN(2 * peer->poll_interval + MILLISECOND, SECOND);
	return peer_set_timer(peer, peer->poll_interval);
}

static void peer_linger(struct peer *peer)
{
	if (!peer_count_fds(peer) || !peer_poll_later(peer))
		peer_free(peer);
}

/* This and every step below may free the peer, so each is the last thing that its caller does. */
static void peer_close(struct peer *peer)
{
	peer_drop_work(peer);
	event_del(peer->readable);
	event_del(peer->writable);
	shutdown(peer->fd, SHUT_RDWR);
	peer->state = PEER_LINGERING;
	peer_linger(peer);
}

/* A deadline that is running is not renewed, so that a trickle of bytes cannot extend it. */
static void peer_wait(struct peer *peer, enum peer_state state, bool with_deadline)
{
	bool writing = state == PEER_WRITING;

	peer->state = state;
	event_del(writing ? peer->readable : peer->writable);
	if (event_add(writing ? peer->writable : peer->readable, NULL) < 0 ||
	    (with_deadline && !evtimer_pending(peer->timer, NULL) &&
	     !peer_set_timer(peer, peer->peers->limits.timeout)))
		peer_close(peer);
}

static int peer_send(struct peer *peer)
{
	struct answer *answer = &peer->requester.answer;
	bool fresh = !answer->frame.moved;
	int error = frame_send(&answer->frame, peer->fd, &answer->fds);

	if (fresh && answer->frame.moved)
		peer_note_fds(peer, answer->fds.count);
	return error;
}

static void peer_write(struct peer *peer, bool overdue)
{
	struct answer *answer = &peer->requester.answer;
	int error = peer_send(peer);

	if (error == -ETOOMANYREFS) {
		answer_refuse(answer, error,
			      "too many descriptors of slubd's account are in flight; "
			      "raise its limit on open files");
		error = peer_send(peer);
	}
	if (error == -EAGAIN && !overdue) {
		peer_set_reply_bytes(peer, answer->frame.length);
		peer_wait(peer, PEER_WRITING, true);
	} else if (error || answer->last) {
		peer_close(peer);
	} else {
		answer_deinit(answer);
		peer_set_reply_bytes(peer, 0);
		evtimer_del(peer->timer);
		peer_wait(peer, PEER_READING, false);
	}
}

static void peer_answer(void *context)
{
	struct peer *peer = context;
	struct answer *answer = &peer->requester.answer;
	const struct peers *peers = peer->peers;
	size_t room = peers->limits.reply_bytes /
		      (peer->pipelines && peers->reply_bytes ? PIPELINED_SHARE : 1);

	peer->pipelines = false;
	if (answer->frame.length > SMALL_REPLY && peers->reply_bytes + answer->frame.length > room)
		answer_refuse(answer, -ENOBUFS,
			      "slubd holds too many replies that nobody has read; try again");
	peer_write(peer, false);
}

/* Makes the answer to a frame that could not be read. Returns false if the peer has simply left. */
static bool peer_refuse_frame(struct peer *peer, int error)
{
	struct answer *answer = &peer->requester.answer;
	const struct frame *frame = &peer->request;
	double seconds = (double)peer->peers->limits.timeout / SECOND;

	if (error == -EMSGSIZE)
		answer_refuse(answer, error, "a request of %zu bytes is above the limit of %d",
			      frame->length, FRAME_MAX_REQUEST);
	else if (error == -ENOMEM)
		answer_refuse(answer, error, "slubd has no memory for the request");
	else if (error == -EAGAIN)
		answer_refuse(answer, -ETIMEDOUT, "%s did not arrive within %g s",
			      frame->moved ? "the rest of the frame" : "a Hello", seconds);
	else if (frame->moved)
		answer_refuse(answer, -EBADMSG, "the frame was cut short after %zu bytes",
			      frame->moved);
	else
		return false;
	answer->last = true;
	return true;
}

/* Postpones a costly request until the peer has read its earlier replies. A slow reader may take
 * for ever, but a peer that goes on sending meanwhile is closed at the timeout. */
static void peer_defer(struct peer *peer)
{
	if (peer->state != PEER_DEFERRED)
		peer->deferred_at = clock_now();
	peer->state = PEER_DEFERRED;
	event_del(peer->readable);
	if ((clock_now() - peer->deferred_at >= peer->peers->limits.timeout &&
	     peer_queued_bytes(peer, SIOCINQ) > MAX_DEFERRED_INPUT) ||
	    !peer_poll_later(peer))
		peer_close(peer);
}

/* Returns whether the peer sends faster than it reads. One short unread reply does not count,
 * unless yet another request is waiting. */
static bool peer_is_behind(const struct peer *peer)
{
	int unread = peer_queued_bytes(peer, SIOCOUTQ);

	return unread > SMALL_REPLY || (unread && peer_queued_bytes(peer, SIOCINQ));
}

/* A peer that never reads gets one costly reply or a few short ones, however many it asks for. */
static void peer_serve(struct peer *peer)
{
	struct frame *frame = &peer->request;

	if (peer_is_behind(peer) && request_is_costly(frame->body, frame->length)) {
		peer_defer(peer);
		return;
	}
	peer->poll_interval = 0;

	bool answered = request_handle(&peer->requester, frame->body, frame->length);

	frame_deinit(frame);
	if (answered)
		peer_answer(peer);
	else
		peer_wait(peer, PEER_WORKING, false);
}

/* A peer gets one request in each turn of the loop. More input keeps its socket readable. */
static void peer_read(struct peer *peer, bool overdue)
{
	struct frame *frame = &peer->request;
	int error = frame_receive(frame, peer->fd, FRAME_MAX_REQUEST, NULL);

	if (error == -EAGAIN && !overdue) {
		peer_wait(peer, PEER_READING, frame->moved != 0);
		return;
	}
	evtimer_del(peer->timer);
	if (!error)
		peer_serve(peer);
	else if (peer_refuse_frame(peer, error))
		peer_answer(peer);
	else
		peer_close(peer);
}

static bool peer_has_hung_up(const struct peer *peer)
{
	return poll(&(struct pollfd){ .fd = peer->fd }, 1, 0) > 0;
}

/* A peer that has only sent more, or shut down its own direction, still wants its reply. */
static void peer_note_input(struct peer *peer)
{
	if (peer_has_hung_up(peer)) {
		peer_close(peer);
		return;
	}
	event_del(peer->readable);
	peer->pipelines = peer_queued_bytes(peer, SIOCINQ) > 0;
	if (peer->pipelines)
		query_demote(peer->requester.query);
}

/* At a deadline the socket is tried once more, since the delay may have been the daemon's own. */
static void on_event(evutil_socket_t fd, short what, void *context)
{
	struct peer *peer = context;
	bool overdue = what & EV_TIMEOUT;

	(void)fd;
	switch (peer->state) {
	case PEER_READING:
		peer_read(peer, overdue);
		break;
	case PEER_DEFERRED:
		if (peer_has_hung_up(peer))
			peer_close(peer);
		else
			peer_serve(peer);
		break;
	case PEER_WORKING:
		peer_note_input(peer);
		break;
	case PEER_WRITING:
		peer_write(peer, overdue);
		break;
	case PEER_LINGERING:
		peer_linger(peer);
		break;
	}
}

int peers_add(struct peers *peers, int fd, const struct ucred *credentials, struct failure *failure)
{
	if (peers->count >= peers->limits.connections)
		return fail(failure, -EUSERS, "slubd is at its limit of %zu connections",
			    peers->limits.connections);

	struct peer *peer = malloc(sizeof(*peer));

	if (!peer)
		return fail(failure, -ENOMEM, "slubd has no memory for another connection");
	*peer = (struct peer){
		.peers = peers,
		.fd = -1,
		.readable = event_new(peers->events, fd, EV_READ | EV_PERSIST, on_event, peer),
		.writable = event_new(peers->events, fd, EV_WRITE | EV_PERSIST, on_event, peer),
		.timer = evtimer_new(peers->events, on_event, peer),
		.requester = { .heap = peers->heap,
			       .reporter = peers->reporter,
			       .door = peers->door,
			       .pid = credentials->pid,
			       .uid = credentials->uid,
			       .may_get_fds = peer_may_get_fds,
			       .answered = peer_answer,
			       .context = peer },
	};
	LIST_INSERT_HEAD(&peers->all, peer, link);
	peers->count++;
	if (!peer->readable || !peer->writable || !peer->timer ||
	    event_add(peer->readable, NULL) < 0 || !peer_set_timer(peer, peers->limits.timeout)) {
		peer_free(peer);
		return fail(failure, -ENOMEM, "slubd has no memory for another connection");
	}
	peer->fd = fd;
	return 0;
}

void peer_turn_away(int fd, int error, const struct failure *failure)
{
	struct answer answer = { 0 };

	answer_refuse(&answer, error, "%s", failure->text);
	frame_send(&answer.frame, fd, NULL);
	answer_deinit(&answer);
	close(fd);
}

void peers_init(struct peers *peers, struct event_base *events, struct heap *heap)
{
	*peers = (struct peers){
		.events = events,
		.heap = heap,
		.limits = { .connections = MAX_CONNECTIONS,
			    .timeout = 5 * SECOND,
			    .reply_bytes = FRAME_MAX_REPLY,
			    .unread_fds = MIN(soft_limit(RLIMIT_NOFILE) / 4, MAX_UNREAD_FDS) },
	};
}

void peers_deinit(struct peers *peers)
{
	for (struct peer *peer = LIST_FIRST(&peers->all), *next; peer; peer = next) {
		next = LIST_NEXT(peer, link);
		peer_free(peer);
	}
}
