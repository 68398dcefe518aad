#include "daemon/keeper/private.h"

#include "base/clock.h"
#include "base/stdio-fill.h"
#include "daemon/keeper/set.h"
#include "daemon/util/log.h"
#include "daemon/util/thread.h"
#include "proto/start.h"

#include <errno.h>
#include <event2/event.h>
#include <fcntl.h>
#include <limits.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>

#define STORED_SOCKET "control.socket"
#define LOG_LIMIT MIB
#define FIRST_PAUSE (250 * MICROSECOND)
#define LONGEST_PAUSE (100 * MILLISECOND)

static int log_redirect(const struct home *home, struct failure *failure)
{
	AUTO_CLOSE int fd = openat(home->fd, HOME_LOG,
				   O_WRONLY | O_CREAT | O_APPEND | O_NOFOLLOW | O_CLOEXEC, 0600);

	if (fd < 0 || dup2(fd, STDERR_FILENO) < 0)
		return fail(failure, -errno, "cannot make a log in %s: %m", home->path);
	log_limit(LOG_LIMIT);
	return 0;
}

int private_init(struct private_daemon *private, struct failure *failure)
{
	int input = fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
	int type = 0;

	*private = (struct private_daemon){ .starter = -1, .home.fd = -1, .workdir = -1 };
	if (input < 0)
		return fail(failure, -errno, "cannot start: %m");
	close(STDIN_FILENO);
	close(STDOUT_FILENO);
	stdio_fill();
	getsockopt(input, SOL_SOCKET, SO_TYPE, &type, &(socklen_t){ sizeof(type) });
	if (type == SOCK_SEQPACKET) {
		private->starter = input;
		return 0;
	}
	if (!home_adopt(&private->home, input))
		return fail(failure, -EINVAL, START_OPTION " is only for slub_start(3)");
	/* The keeper has run /proc/self/exe. A heap without a log is better than none. */
	prctl(PR_SET_NAME, "slubd");
	log_redirect(&private->home, failure);
	log_warning("starting again, since the last daemon has ended");
	return 0;
}

/* A starter that has died needs no report, and has no handle. */
static int starter_tell(struct private_daemon *private, int error, const char *detail, int handle)
{
	struct start_report report = { .error = error };
	union {
		struct cmsghdr header;
		char bytes[CMSG_SPACE(sizeof(handle))];
	} rights = { .bytes = { 0 } };
	struct msghdr message = { .msg_iov = &(struct iovec){ &report, sizeof(report) },
				  .msg_iovlen = 1,
				  .msg_control = error ? NULL : &rights,
				  .msg_controllen = error ? 0 : sizeof(rights) };

	rights.header.cmsg_len = CMSG_LEN(sizeof(handle));
	rights.header.cmsg_level = SOL_SOCKET;
	rights.header.cmsg_type = SCM_RIGHTS;
	memcpy(CMSG_DATA(&rights.header), &handle, sizeof(handle));
	failure_describe(&report.detail, "%s", detail);
	if (sendmsg(private->starter, &message, 0) < 0 && errno != EPIPE && errno != ECONNRESET)
		return -errno;
	fd_closep(&private->starter);
	return 0;
}

/* The home goes first, so that a slub_start() that has failed has left nothing. */
void private_deinit(struct private_daemon *private, int error, const struct failure *failure)
{
	if (private->sweeps)
		pthread_join(private->sweeper, NULL);
	home_leave(&private->home);
	fd_closep(&private->workdir);
	if (error && private->starter >= 0)
		starter_tell(private, error, failure->text, -1);
}

static void *sweeper_run(void *home)
{
	home_sweep(home);
	return NULL;
}

int private_settle(struct private_daemon *private, const struct config *config,
		   struct failure *failure)
{
	struct home *home = &private->home;

	/* The daemon must be able to open its own files again, whatever the starter's mask. */
	umask(umask(0) & ~(mode_t)S_IRWXU);
	if (home->fd < 0) {
		int error = home_make(home, config->group != GROUP_NONE, failure)
				    ?: log_redirect(home, failure);

		if (error)
			return error;
		/* A crowded /tmp must not delay the start. */
		private->sweeps =
			!thread_start(&private->sweeper, "slubd-homes", -1, sweeper_run, home);
	}
	snprintf(private->socket_path, sizeof(private->socket_path), "%s/" HOME_SOCKET, home->path);
	/* Nobody waits for a private daemon to end, so the program's last run may still have one.
	 */
	if (config->heap.backing_dir && private->starter >= 0)
		heap_await_closing(config->heap.backing_dir);
	/* The starter's directory is kept busy only if an option needs it. */
	if (config_has_relative_path(config) || chdir("/") == 0)
	private->workdir = open(".", O_PATH | O_CLOEXEC);
	if (private->workdir < 0)
		return fail(failure, -errno, "cannot use the current directory: %m");
	return 0;
}

int private_open_socket(struct private_daemon *private, struct fd_store *store,
			struct socket_file *socket, gid_t group, struct failure *failure)
{
	int kept = store->take(store, STORED_SOCKET);

	if (kept < 0 && private->starter < 0)
		return fail(failure, -ENOENT, "no process has a handle any more");
	/* Listening again makes this process the one that SO_PEERCRED names. */
	if (kept < 0 || socket_file_adopt(socket, kept, &group, failure) ||
	    listen(kept, INT_MAX) < 0) {
		store->drop(store, STORED_SOCKET);
		socket_file_deinit(socket);

		int error = socket_file_init(socket, private->socket_path, group, failure);

		if (error)
			return error;
		store->put(store, STORED_SOCKET, socket->fd);
	}
	store->put(store, KEPT_HOME, private->home.fd);
	store->put(store, KEPT_WORKDIR, private->workdir);
	return 0;
}

/* The locks are polled only while no client has an identity. That is for a moment, unless a forked
 * child that has made no call is the last. */
static void on_due(evutil_socket_t none, short what, void *context)
{
	struct private_daemon *private = context;

	(void)none, (void)what;
	if (heap_has_clients(private->heap))
		return;
	if (!heap_is_mapped(private->heap)) {
		event_base_loopbreak(private->events);
		return;
	}
	timer_set(private->timer, private->pause);
	private->pause = MIN(2 * private->pause, LONGEST_PAUSE);
}

static void on_vacant(void *context)
{
	struct private_daemon *private = context;

	private->pause = FIRST_PAUSE;
	timer_set(private->timer, 0);
}

int private_start(struct private_daemon *private, struct event_base *events, struct heap *heap,
		  struct failure *failure)
{
	int fds[1 + SHM_MAX_ARENAS];

	private->events = events;
	private->heap = heap;
	private->timer = evtimer_new(events, on_due, private);
	if (!private->timer)
		return fail(failure, -ENOMEM, "no memory for a timer");
	heap_watch_vacancy(heap, on_vacant, private);
	on_vacant(private);
	heap_memory_fds(heap, fds);
	errno = private->starter < 0 ? 0 : -starter_tell(private, 0, private->socket_path, fds[0]);
	if (errno)
		return fail(failure, -errno, "cannot pass a descriptor to slub_start(): %m%s",
			    errno == ETOOMANYREFS ? "; raise ulimit -n" : "");
	return 0;
}

void private_stop(struct private_daemon *private)
{
	if (!private->timer)
		return;
	heap_watch_vacancy(private->heap, NULL, NULL);
	timer_free(private->timer);
	home_remove(&private->home);
}
