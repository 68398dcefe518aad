#include "daemon/control/listener.h"

#include "base/clock.h"
#include "daemon/control/peer.h"
#include "daemon/control/socket-file.h"
#include "daemon/heap/heap.h"
#include "daemon/util/log.h"
#include "daemon/util/thread.h"

#include <errno.h>
#include <event2/event.h>
#include <fcntl.h>
#include <grp.h>
#include <pwd.h>
#include <stdio.h>
#include <sys/eventfd.h>
#include <sys/stat.h>
#include <sys/un.h>

#define BACK_OFF (50 * MILLISECOND)

enum {
	ACCEPT_BATCH = 32, /* connections in one turn of the loop, so that the peers get theirs */
	NAME_SIZE = 96,
};

struct listener {
	int socket;
	const struct door *door;
	int spare_fd; /* is closed for a moment, to tell a peer that no descriptors are left */
	struct event *acceptable;
	struct event *knocked;
	struct event *retry;
	int64_t next_warning;
	gid_t group;
	struct failure
		remedy; /* for a peer that is refused; made once, as looking a name up may block */
	struct peers peers;
};

static void name_describe(char text[static NAME_SIZE], const char *name, unsigned number)
{
	if (name)
		snprintf(text, NAME_SIZE, "%s", name);
	else
		snprintf(text, NAME_SIZE, "%u", number);
}

static void remedy_describe(struct failure *remedy, gid_t group)
{
	const struct passwd *account = getpwuid(geteuid());
	const struct group *entry = group == GROUP_NONE ? NULL : getgrgid(group);
	char account_name[NAME_SIZE], group_name[NAME_SIZE];

	name_describe(account_name, account ? account->pw_name : NULL, geteuid());
	name_describe(group_name, entry ? entry->gr_name : NULL, group);
	if (group == GROUP_NONE)
		failure_describe(remedy, "run as the account %s, or start slubd with --group",
				 account_name);
	else
		failure_describe(remedy, "join the group %s, or run as the account %s", group_name,
				 account_name);
}

static bool has_supplementary_group(int socket, gid_t group)
{
	socklen_t size = 0;

	/* Without room, the kernel says how much the list needs. */
	if (getsockopt(socket, SOL_SOCKET, SO_PEERGROUPS, NULL, &size) == 0 || errno != ERANGE)
		return false;

	AUTO_FREE gid_t *groups = malloc(size);

	if (!groups || getsockopt(socket, SOL_SOCKET, SO_PEERGROUPS, groups, &size) < 0)
		return false;
	for (size_t at = 0; at < size / sizeof(*groups); at++)
		if (groups[at] == group)
			return true;
	return false;
}

static bool listener_admits(const struct listener *listener, int fd, const struct ucred *peer)
{
	return peer->uid == 0 || peer->uid == geteuid() ||
	       (listener->group != GROUP_NONE &&
		(peer->gid == listener->group || has_supplementary_group(fd, listener->group)));
}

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

/* A process that comes through the door was admitted when it was given the door. */
static void listener_admit(struct listener *listener, int fd, bool at_door)
{
	struct ucred credentials;
	socklen_t size = sizeof(credentials);
	struct failure failure;
	int error;

	if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &credentials, &size) < 0)
		error = fail(&failure, -EACCES, "slubd cannot tell who connected: %m");
	else if (!at_door && !listener_admits(listener, fd, &credentials))
		error = fail(&failure, -EACCES, "slubd does not admit uid %u; %s", credentials.uid,
			     listener->remedy.text);
	else if ((error = peers_add(&listener->peers, fd, &credentials, &failure)))
		listener_warn(listener, &failure);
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

/* Uses the spare descriptor to accept one peer and refuse it. Returns 0 or accept()'s error. */
static int listener_shed(struct listener *listener, int error)
{
	fd_closep(&listener->spare_fd);

	int fd = listener_accept(listener);

	if (fd >= 0)
		listener_refuse_for_fds(listener, fd, error);
	listener_keep_spare(listener);
	return MIN(fd, 0);
}

/* Connections have queued up, so more may be waiting, and must not take the daemon for silent.
 * Those that have not mapped the heap watch the time of the socket's file. */
static void listener_note_crowd(const struct listener *listener)
{
	struct sockaddr_un address = { 0 };

	if (heap_obstacle(listener->peers.heap))
		return;
	heap_note_progress(listener->peers.heap);
	if (getsockname(listener->socket, (struct sockaddr *)&address,
			&(socklen_t){ sizeof(address) - 1 }) == 0)
		utimensat(AT_FDCWD, address.sun_path, NULL, AT_SYMLINK_NOFOLLOW);
}

/* The kernel drops a descriptor that it has no number for, so the spare one makes room first.
 * Returns whether there was a connection. */
static bool listener_open_door(struct listener *listener)
{
	fd_closep(&listener->spare_fd);

	int fd = door_accept(listener->door);

	listener_keep_spare(listener);
	if (fd >= 0 && listener->spare_fd < 0)
		listener_refuse_for_fds(listener, fd, -EMFILE);
	else if (fd >= 0)
		listener_admit(listener, fd, true);
	listener_keep_spare(listener);
	return fd >= 0;
}

static void on_knock(evutil_socket_t door, short what, void *listener)
{
	int count = 0;

	(void)door, (void)what;
	while (count < ACCEPT_BATCH && listener_open_door(listener))
		count++;
	if (count > 1)
		listener_note_crowd(listener);
}

/* The connection stays in the backlog and the socket readable, so trying at once would spin. */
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
	int count = 0;

	(void)socket, (void)what;
	listener_keep_spare(listener);
	for (; count < ACCEPT_BATCH && result >= 0; count++) {
		result = listener_accept(listener);
		if (result >= 0)
			listener_admit(listener, result, false);
		else if (result == -EMFILE || result == -ENFILE)
			result = listener_shed(listener, result);
	}
	if (count == ACCEPT_BATCH)
		listener_note_crowd(listener);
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
	listener->group = group;
	remedy_describe(&listener->remedy, group);
	peers_init(&listener->peers, events, heap);
	listener->peers.reporter = reporter;
	listener->peers.door = door;
	listener_keep_spare(listener);
	listener->acceptable =
		event_new(events, socket, EV_READ | EV_PERSIST, on_acceptable, listener);
	listener->knocked = event_new(events, door ? door->inside : -1, EV_READ | EV_PERSIST,
				      on_knock, listener);
	listener->retry = evtimer_new(events, on_retry, listener);
	if (!listener->acceptable || !listener->knocked || !listener->retry ||
	    event_add(listener->acceptable, NULL) < 0 ||
	    (door && event_add(listener->knocked, NULL) < 0)) {
		listener_free(listener);
		return fail(failure, -ENOMEM, "no memory to watch the control socket");
	}
	*listenerp = listener;
	return 0;
}

void listener_move(struct listener *listener, int socket)
{
	struct event *acceptable = listener->acceptable;

	listener->socket = socket;
	event_del(acceptable);
	event_assign(acceptable, event_get_base(acceptable), socket, EV_READ | EV_PERSIST,
		     on_acceptable, listener);
	timer_set(listener->retry, 0);
}

void listener_free(struct listener *listener)
{
	if (!listener)
		return;
	peers_deinit(&listener->peers);
	timer_free(listener->acceptable);
	timer_free(listener->knocked);
	timer_free(listener->retry);
	fd_closep(&listener->spare_fd);
	free(listener);
}
