/* The daemon's side of the keeper: taking over from an earlier one, and starting its own. */
#include "daemon/keeper/keeper.h"

#include "base/clock.h"
#include "daemon/heap/store/files.h"
#include "daemon/keeper/set.h"
#include "daemon/util/child.h"
#include "daemon/util/log.h"
#include "daemon/util/thread.h"
#include "proto/call.h"
#include "proto/start.h"

#include <errno.h>
#include <event2/event.h>
#include <fcntl.h>
#include <libgen.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>

#define HANDOVER_TIMEOUT (5 * SECOND)

enum {
	HANDOVER_TRIES = 5,
};

struct keeper {
	struct fd_store store; /* first, so that its functions can find the rest */
	char path[sizeof(struct sockaddr_un) + sizeof(".keeper")];
	const char *file; /* the last part of `path` */
	int directory;
	char **words; /* the arguments of a private daemon's keeper, which has no file; or NULL */
	struct failure remedy;

	int predecessor;	 /* the connection to the earlier daemon's keeper, or -1 */
	struct named_fds handed; /* by that keeper, and not yet taken */
	struct named_fds set;	 /* for the next keeper; these belong to those who use them */

	struct child child; /* this daemon's keeper */
	int socket_file;
	struct event_base *events;
	struct event *died;
	int64_t next_warning;
};

/* A running keeper has the descriptor as soon as it is in its connection. One that has died gets it
 * with the whole set, when it is replaced. */
static int store_put(struct fd_store *store, const char *name, int fd)
{
	struct keeper *keeper = (struct keeper *)store;
	struct named_fds more = { 0 };

	named_fds_add(&more, name, fd);

	int error =
		keeper->child.connection < 0 ? 0 : named_fds_send(&more, keeper->child.connection);

	if (error && error != -EPIPE && error != -ECONNRESET)
		return error;
	named_fds_take(&keeper->set, name);
	named_fds_add(&keeper->set, name, fd);
	return 0;
}

static int store_take(struct fd_store *store, const char *name)
{
	struct keeper *keeper = (struct keeper *)store;
	int fd = named_fds_take(&keeper->handed, name);

	if (fd >= 0)
		named_fds_add(&keeper->set, name, fd);
	return fd;
}

static int store_drop(struct fd_store *store, const char *name)
{
	named_fds_take(&((struct keeper *)store)->set, name);
	return 0;
}

struct fd_store *keeper_store(struct keeper *keeper)
{
	return &keeper->store;
}

/* The file's real path may be too long for an address, so it is reached through a descriptor. */
static struct sockaddr_un address_through(int fd, const char *rest)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };

	snprintf(address.sun_path, sizeof(address.sun_path), "/proc/self/fd/%d%s", fd, rest);
	return address;
}

/* Leaves `predecessor` at -1 if no keeper of this account listens. */
static int predecessor_connect(struct keeper *keeper, pid_t *pid, struct failure *failure)
{
	AUTO_CLOSE int file =
		openat(keeper->directory, keeper->file, O_PATH | O_NOFOLLOW | O_CLOEXEC);
	struct sockaddr_un address = address_through(file, "");
	struct stat status;

	if (file < 0 && errno == ENOENT)
		return 0;
	if (file < 0 || fstat(file, &status) < 0)
		return fail(failure, -errno, "cannot look for a kept heap at %s: %m", keeper->path);
	if (!S_ISSOCK(status.st_mode))
		return fail(failure, -ENOTSOCK,
			    "%s exists and is not a socket; move it, or name another with --socket",
			    keeper->path);

	AUTO_CLOSE int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

	if (fd < 0 || connect(fd, (const struct sockaddr *)&address, sizeof(address)) < 0)
		return errno == ECONNREFUSED
			       ? 0
			       : fail(failure, -errno, "cannot reach the heap's keeper at %s: %m",
				      keeper->path);
	if (!peer_is_own_account(fd, pid))
		return fail(failure, -EACCES,
			    "another account keeps a heap at %s; start slubd as that account, or "
			    "name another socket with --socket",
			    keeper->path);
	keeper->predecessor = fd_take(&fd);
	return 0;
}

static int predecessor_ask(struct keeper *keeper, struct failure *failure)
{
	pid_t pid = 0;
	int error = predecessor_connect(keeper, &pid, failure);

	if (error || keeper->predecessor < 0)
		return error;
	errno = -(call_wait(keeper->predecessor, POLLIN, clock_now() + HANDOVER_TIMEOUT)
			  ?: named_fds_receive(&keeper->handed, keeper->predecessor));
	if (errno == ETIMEDOUT)
		return fail(failure, -EBUSY,
			    "the keeper at %s (pid %d) does not hand over its heap; it is stopped, "
			    "or its slubd still runs",
			    keeper->path, pid);
	/* A keeper that has no client left resets the connection as it ends. One that still listens
	 * has failed to send a heap that is in use. */
	if (errno == ECONNRESET) {
		fd_closep(&keeper->predecessor);
		return -ECONNRESET;
	}
	if (errno)
		return fail(failure, -errno, "cannot take the heap from its keeper at %s: %m%s",
			    keeper->path, errno == EMFILE ? "; raise ulimit -n" : "");
	if (!control_is_in_use(named_fds_find(&keeper->handed, KEPT_CONTROL)))
		frame_fds_close(&keeper->handed.fds);
	return 0;
}

static int predecessor_take_over(struct keeper *keeper, struct failure *failure)
{
	for (int tries = 0; tries < HANDOVER_TRIES; tries++) {
		int error = predecessor_ask(keeper, failure);

		if (error != -ECONNRESET)
			return error;
	}
	return fail(failure, -EBUSY,
		    "the keeper at %s cannot send its heap; has this account more descriptors in "
		    "flight "
		    "than ulimit -n allows? Try again, or discard the heap with: %s",
		    keeper->path, keeper->remedy.text);
}

static struct keeper *keeper_allocate(void)
{
	struct keeper *keeper = calloc(1, sizeof(*keeper));

	if (!keeper)
		return NULL;
	keeper->store = (struct fd_store){ store_take, store_put, store_drop, keeper->path,
					   keeper->remedy.text };
	keeper->directory = keeper->predecessor = keeper->socket_file = -1;
	keeper->child = CHILD_NONE;
	return keeper;
}

int keeper_new_private(struct keeper **keeperp, char *const *options, int connection,
		       struct failure *failure)
{
	struct keeper *keeper = *keeperp = keeper_allocate();
	size_t count = 0;

	while (options[count])
		count++;
	if (!keeper || !(keeper->words = calloc(count + 3, sizeof(*keeper->words))))
		return fail(failure, -ENOMEM, "no memory is left for the daemon's state");
	keeper->words[0] = KEEPER_NAME;
	keeper->words[1] = START_OPTION;
	for (size_t at = 0; at < count; at++)
		keeper->words[at + 2] = options[at];
	snprintf(keeper->path, sizeof(keeper->path), "the private heap's keeper");
	failure_describe(&keeper->remedy, "slub_disconnect() in each of its processes");
	keeper->child.connection = connection;
	if (connection >= 0 && named_fds_receive(&keeper->handed, connection))
		return fail(failure, -EINVAL, START_OPTION " is only for slub_start(3)");
	return 0;
}

int keeper_new(struct keeper **keeperp, const char *socket_path, struct failure *failure)
{
	struct keeper *keeper = keeper_allocate();
	char copy[sizeof(keeper->path)];

	if (!keeper)
		return fail(failure, -ENOMEM, "no memory is left for the daemon's state");
	snprintf(keeper->path, sizeof(keeper->path), "%s.keeper", socket_path);
	failure_describe(&keeper->remedy, "rm %s", keeper->path);
	keeper->file = strrchr(keeper->path, '/') ? strrchr(keeper->path, '/') + 1 : keeper->path;
	snprintf(copy, sizeof(copy), "%s", socket_path);
	keeper->directory = open(dirname(copy), O_PATH | O_DIRECTORY | O_CLOEXEC);

	int error = keeper->directory < 0 ? fail(failure, -errno,
						 "cannot open the directory of %s: %m", socket_path)
					  : predecessor_take_over(keeper, failure);

	if (error)
		keeper_free(keeper);
	else
		*keeperp = keeper;
	return error;
}

/* Returns a socket that listens on the file `name`, which only this account may use. */
static int listener_open(int directory, const char *name)
{
	char rest[64];
	AUTO_CLOSE int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

	snprintf(rest, sizeof(rest), "/%s", name);

	struct sockaddr_un address = address_through(directory, rest);

	/* The file gets the mode that the socket has. */
	if (fd < 0 || fchmod(fd, 0600) < 0 ||
	    bind(fd, (const struct sockaddr *)&address, sizeof(address)) < 0 ||
	    listen(fd, SOMAXCONN) < 0)
		return -errno;
	return fd_take(&fd);
}

/* The set is in the keeper's connection before its process exists. So the heap is safe from the
 * rename on, and the daemon need not wait for the keeper to run. */
static int keeper_spawn_at(struct keeper *keeper, const char *name)
{
	struct named_fds set = keeper->set;
	AUTO_CLOSE int listener = listener_open(keeper->directory, name);

	if (listener < 0)
		return listener;

	AUTO_CLOSE int file = openat(keeper->directory, name, O_PATH | O_NOFOLLOW | O_CLOEXEC);

	if (file < 0)
		return -errno;
	named_fds_add(&set, KEPT_LISTENER, listener);
	named_fds_add(&set, KEPT_FILE, file);
	named_fds_add(&set, KEPT_DIRECTORY, keeper->directory);

	char *words[] = { KEEPER_NAME, (char *)keeper->file, NULL };
	int error = child_spawn(&keeper->child, -1, words, named_fds_frame(&set), &set.fds);

	if (error)
		return error;
	if (renameat(keeper->directory, name, keeper->directory, keeper->file) < 0)
		return -errno;
	fd_closep(&keeper->socket_file);
	keeper->socket_file = fd_take(&file);
	return 0;
}

/* The temporary name is always the same, so that a killed daemon's file is removed. */
static int keeper_spawn(struct keeper *keeper)
{
	char name[32];
	uint64_t hash = 0;

	if (keeper->words)
		return child_spawn(&keeper->child, -1, keeper->words, named_fds_frame(&keeper->set),
				   &keeper->set.fds);
	for (const char *at = keeper->file; *at; at++)
		hash = mix64(hash + (uint8_t)*at);
	snprintf(name, sizeof(name), ".keeper-%lx", hash);
	unlinkat(keeper->directory, name, 0);

	int error = keeper_spawn_at(keeper, name);

	if (error)
		unlinkat(keeper->directory, name, 0);
	return error;
}

static void keeper_warn(struct keeper *keeper, const char *cause)
{
	if (log_is_due(&keeper->next_warning))
		log_warning("no keeper runs%s%s, so a kill of slubd would cut its clients off: %s",
			    keeper->file ? " at " : "", keeper->file ? keeper->path : "", cause);
}

static void on_died(evutil_socket_t fd, short what, void *context)
{
	struct keeper *keeper = context;
	/* A keeper that has started this daemon is not its child, and has no exit status here. */
	bool is_child = keeper->child.pid;
	bool failed = WIFEXITED(child_end(&keeper->child)) && is_child;

	(void)fd, (void)what;
	if (failed)
		keeper_warn(keeper, "it ends as soon as it is started from /proc/self/exe");
	child_replace(&keeper->child, failed);
}

static void on_due(evutil_socket_t none, short what, void *context)
{
	struct keeper *keeper = context;
	int error = keeper->child.connection < 0 ? keeper_spawn(keeper) : 0;

	(void)none, (void)what;
	if (error) {
		child_end(&keeper->child);
		keeper_warn(keeper, child_spawn_failure(error));
		child_replace(&keeper->child, true);
		return;
	}
	fd_closep(&keeper->predecessor);
	event_assign(keeper->died, keeper->events, keeper->child.connection, EV_READ, on_died,
		     keeper);
	event_add(keeper->died, NULL);
}

int keeper_start(struct keeper *keeper, struct event_base *events, int control_fd,
		 struct failure *failure)
{
	keeper->events = events;
	keeper->died = event_new(events, -1, 0, on_died, keeper);
	if (!keeper->died || child_init(&keeper->child, events, on_due, keeper))
		return fail(failure, -ENOMEM, "no memory is left for the daemon's state");
	frame_fds_close(&keeper->handed.fds);
	named_fds_add(&keeper->set, KEPT_CONTROL, control_fd);
	on_due(-1, 0, keeper);
	return 0;
}

void keeper_free(struct keeper *keeper)
{
	if (!keeper)
		return;
	/* Removing the file also ends an earlier keeper that this daemon could not replace. */
	if (keeper->child.timer &&
	    (keeper->predecessor >= 0 ||
	     file_has_name(keeper->socket_file, keeper->directory, keeper->file)))
		unlinkat(keeper->directory, keeper->file, 0);
	timer_free(keeper->died);
	child_deinit(&keeper->child);
	frame_fds_close(&keeper->handed.fds);
	fd_closep(&keeper->predecessor);
	fd_closep(&keeper->socket_file);
	fd_closep(&keeper->directory);
	free(keeper->words);
	free(keeper);
}
