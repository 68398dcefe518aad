#include "daemon/control/listener.h"

#include "base/clock.h"
#include "daemon/control/access.h"
#include "daemon/control/peer.h"
#include "daemon/util/log.h"

#include <errno.h>
#include <event2/event.h>
#include <sys/eventfd.h>

#define BACK_OFF (50 * MILLISECOND)

enum {
	ACCEPT_BATCH = 32, /* then the peers get their turn */
};

struct listener {
	int socket;
	const struct door *door;
	int spare_fd; /* given up for a moment, to tell a peer that there are no descriptors */
	struct event *acceptable;
	struct event *knocked;
	struct event *retry;
	int64_t next_warning;
	struct access access;
	struct peers peers;
};

static void listener_warn(struct listener *listener, const struct failure *failure)
{
	if (log_is_due(&listener->next_warning))
		log_warning("refusing connections: %s", failure->text);
}

static int listener_accept(struct listener *listener)
{
	int fd = accept4(listener->socket, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);

	return fd < 0 ? -errno : fd;
}

static void listener_keep_spare(struct listener *listener)
{
	if (listener->spare_fd < 0)
		listener->spare_fd = eventfd(0, EFD_CLOEXEC);
}

/* Whoever has the door was admitted when they got it. */
static void listener_admit(struct listener *listener, int fd, bool at_door)
{
	struct ucred credentials;
	struct failure failure;
	int error = access_identify(fd, &credentials, &failure);

	if (!error && !at_door)
		error = access_check(&listener->access, fd, &credentials, &failure);
	if (!error) {
		error = peers_add(&listener->peers, fd, &credentials, &failure);
		if (error)
			listener_warn(listener, &failure);
	}
	if (error)
		peer_turn_away(fd, error, &failure);
}

static void listener_refuse_for_fds(struct listener *listener, int fd, int error)
{
	struct failure failure;

	failure_describe(&failure, "slubd has no descriptors left; raise %s",
			 error == -ENFILE ? "fs.file-max" : "its limit on open files");
	listener_warn(listener, &failure);
	peer_turn_away(fd, error, &failure);
}

/* Returns 0 if it told one peer, else what accept() says even with the spare descriptor. */
static int listener_shed(struct listener *listener, int error)
{
	fd_closep(&listener->spare_fd);

	int fd = listener_accept(listener);

	if (fd >= 0)
		listener_refuse_for_fds(listener, fd, error);
	listener_keep_spare(listener);
	return MIN(fd, 0);
}

/* The kernel drops a descriptor that it has no number for, so the spare one makes room first. */
static void on_knock(evutil_socket_t door, short what, void *context)
{
	struct listener *listener = context;

	(void)door, (void)what;
	fd_closep(&listener->spare_fd);

	int fd = door_accept(listener->door);

	listener_keep_spare(listener);
	if (fd >= 0 && listener->spare_fd < 0)
		listener_refuse_for_fds(listener, fd, -EMFILE);
	else if (fd >= 0)
		listener_admit(listener, fd, true);
	listener_keep_spare(listener);
}

/* The connection stays in the backlog and the socket readable, so looking at once would spin. */
static void listener_back_off(struct listener *listener, int error)
{
	struct timeval pause = clock_timeval(BACK_OFF);
	struct failure failure;

	errno = -error;
	failure_describe(&failure, "accept() failed: %m");
	listener_warn(listener, &failure);
	if (evtimer_add(listener->retry, &pause) == 0)
		event_del(listener->acceptable);
}

static void on_acceptable(evutil_socket_t socket, short what, void *context)
{
	struct listener *listener = context;
	int result = 0;

	(void)socket, (void)what;
	listener_keep_spare(listener);
	for (int count = 0; count < ACCEPT_BATCH && result >= 0; count++) {
		result = listener_accept(listener);
		if (result >= 0)
			listener_admit(listener, result, false);
		else if (result == -EMFILE || result == -ENFILE)
			result = listener_shed(listener, result);
	}
	if (result < 0 && result != -EAGAIN && result != -ECONNABORTED)
		listener_back_off(listener, result);
}

static void on_retry(evutil_socket_t none, short what, void *context)
{
	struct listener *listener = context;

	(void)none, (void)what;
	if (event_add(listener->acceptable, NULL) < 0)
		listener_back_off(listener, -ENOMEM);
}

int listener_new(struct listener **listenerp, struct event_base *events, int socket,
		 const struct door *door, struct heap *heap, struct reporter *reporter, gid_t group,
		 struct failure *failure)
{
	struct listener *listener = calloc(1, sizeof(*listener));

	if (!listener)
		return fail(failure, -ENOMEM, "no memory for the listener");
	listener->socket = socket;
	listener->door = door;
	listener->spare_fd = -1;
	access_init(&listener->access, group);
	peers_init(&listener->peers, events, heap);
	listener->peers.reporter = reporter;
	listener->peers.door = door;
	listener_keep_spare(listener);
	listener->acceptable =
		event_new(events, socket, EV_READ | EV_PERSIST, on_acceptable, listener);
	listener->knocked =
		event_new(events, door->inside, EV_READ | EV_PERSIST, on_knock, listener);
	listener->retry = evtimer_new(events, on_retry, listener);
	if (!listener->acceptable || !listener->knocked || !listener->retry ||
	    event_add(listener->acceptable, NULL) < 0 || event_add(listener->knocked, NULL) < 0) {
		listener_free(listener);
		return fail(failure, -ENOMEM, "no memory to watch the control socket");
	}
	*listenerp = listener;
	return 0;
}

void listener_free(struct listener *listener)
{
	if (!listener)
		return;
	peers_deinit(&listener->peers);
	if (listener->acceptable)
		event_free(listener->acceptable);
	if (listener->knocked)
		event_free(listener->knocked);
	if (listener->retry)
		event_free(listener->retry);
	fd_closep(&listener->spare_fd);
	free(listener);
}
