#include "daemon/keeper/private.h"

#include "base/clock.h"
#include "base/stdio-fill.h"
#include "daemon/config/file.h"
#include "daemon/control/listener.h"
#include "daemon/keeper/keeper.h"
#include "daemon/keeper/set.h"
#include "daemon/util/log.h"
#include "daemon/util/thread.h"
#include "proto/call.h"
#include "proto/start.h"

#include <errno.h>
#include <event2/event.h>
#include <fcntl.h>
#include <limits.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <sys/stat.h>

#define LOG_LIMIT MIB
#define FIRST_PAUSE (250 * MICROSECOND)
#define LONGEST_PAUSE (100 * MILLISECOND)
#define HOME_CHECK_PERIOD SECOND

static int log_redirect(const struct home *home, struct failure *failure)
{
	AUTO_CLOSE int fd = openat(home->fd, HOME_LOG,
				   O_WRONLY | O_CREAT | O_APPEND | O_NOFOLLOW | O_CLOEXEC, 0600);

	if (fd < 0 || dup2(fd, STDERR_FILENO) < 0)
		return fail(failure, -errno, "cannot make a log in %s: %m", home->path);
	log_limit(LOG_LIMIT);
	return 0;
}

/* Stores `fd` for the next daemon and in `*kept`, whose former descriptor it closes. After a
 * failure, it closes `fd` instead. */
static int private_keep(struct private_daemon *private, const char *name, int *kept, int fd)
{
	int error = private->store->put(private->store, name, fd);

	fd_closep(error ? &fd : kept);
	if (!error)
		*kept = fd;
	return error;
}

/* Makes the socket's file, and keeps the socket in place of any former one. */
static int socket_make(struct private_daemon *private, struct failure *failure)
{
	struct socket_file *socket = &private->socket;
	struct socket_file made;
	char path[sizeof(made.address.sun_path)];

	snprintf(path, sizeof(path), "%s/" HOME_SOCKET, private->home.path);

	int error = socket_file_init(&made, path, private->group, failure);

	if (error)
		return error;
	errno = -private->store->put(private->store, KEPT_SOCKET, made.fd);
	if (errno) {
		error = fail(failure, -errno, "cannot pass the socket to the keeper: %m");
		socket_file_deinit(&made);
		return error;
	}
	if (private->listener)
		listener_move(private->listener, made.fd);
	fd_closep(&socket->fd);
	*socket = made;
	return 0;
}

static int private_resume(struct private_daemon *private, struct config *config,
			  struct failure *failure)
{
	struct fd_store *store = private->store;
	struct socket_file *socket = &private->socket;

	/* The keeper has run /proc/self/exe. */
	prctl(PR_SET_NAME, "slubd");
	socket->fd = store->take(store, KEPT_SOCKET);
	private->workdir = store->take(store, KEPT_WORKDIR);
	private->config = store->take(store, KEPT_CONFIG);
	snprintf(private->config_path, sizeof(private->config_path), "/proc/self/fd/%d",
		 private->config);
	config->file_copy = private->config_path;
	home_adopt(&private->home, store->take(store, KEPT_HOME), socket->fd);
	/* A heap without a log is better than none. */
	log_redirect(&private->home, failure);
	log_warning("starting again, since the last daemon has ended");
	/* Listening again makes this process the one that SO_PEERCRED names. */
	if (getsockname(socket->fd, (struct sockaddr *)&socket->address,
			&(socklen_t){ sizeof(socket->address) }) < 0 ||
	    listen(socket->fd, INT_MAX) < 0 || fchdir(private->workdir) < 0)
		return fail(failure, -errno, "cannot use what the last daemon has left: %m");

	/* The last daemon may have died between making a new socket and passing it on. */
	AUTO_CLOSE int probe = call_connect(&socket->address, clock_now(), failure);

	if (probe == -ECONNREFUSED)
		unlinkat(private->home.fd, HOME_SOCKET, 0);
	return 0;
}

int private_init(struct private_daemon *private, char *const *options, struct config *config,
		 struct failure *failure)
{
	int input = fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
	int type = 0;

	*private = (struct private_daemon){
		.starter = -1, .home.fd = -1, .workdir = -1, .config = -1, .socket.fd = -1
	};
	if (input < 0)
		return fail(failure, -errno, "cannot start: %m");
	close(STDIN_FILENO);
	close(STDOUT_FILENO);
	stdio_fill();
	getsockopt(input, SOL_SOCKET, SO_TYPE, &type, &(socklen_t){ sizeof(type) });
	if (type == SOCK_SEQPACKET)
	private->starter = fd_take(&input);

	int error = keeper_new_private(&private->keeper, options, input, failure);

	if (error)
		return error;
	private->store = keeper_store(private->keeper);
	return private->starter < 0 ? private_resume(private, config, failure) : 0;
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

void private_deinit(struct private_daemon *private, int error, const struct failure *failure)
{
	keeper_free(private->keeper);
	fd_closep(&private->socket.fd);
	fd_closep(&private->home.fd);
	fd_closep(&private->workdir);
	fd_closep(&private->config);
	if (error && private->starter >= 0)
		starter_tell(private, error, failure->text, -1);
}

static void *sweeper_run(void *home)
{
	home_sweep(home);
	return NULL;
}

int private_keep_config(struct private_daemon *private, const struct config *config,
			struct failure *failure)
{
	if (!config->file)
		return 0;

	AUTO_CLOSE int file = open(config->file, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
	AUTO_CLOSE int copy = file < 0 ? -1 : memfd_create("slubd-config", MFD_CLOEXEC);

	/* A device such as /dev/null cannot be sent, and counts as empty. */
	if (copy < 0 || fchmod(copy, 0600) < 0 ||
	    (sendfile(copy, file, NULL, CONFIG_FILE_MAX_SIZE) < 0 && errno != EINVAL) ||
	    (errno = -private_keep(private, KEPT_CONFIG, &private->config, fd_take(&copy))))
		return fail(failure, -errno, "cannot keep a copy of %.200s for a restart: %m",
			    config->file);
	return 0;
}

int private_settle(struct private_daemon *private, const struct config *config,
		   struct failure *failure)
{
	struct fd_store *store = private->store;
	struct home *home = &private->home;

	private->group = config->group;
	if (private->starter < 0)
		return 0;
	/* The daemon must be able to open its own files again, whatever the starter's mask. */
	umask(umask(0) & ~(mode_t)S_IRWXU);

	int error = home_make(home, private->group != GROUP_NONE, failure);

	if (error)
		return error;
	private->owns_home = true;
	/* A crowded /tmp must not delay the start. */
	private->sweeps = !thread_start(&private->sweeper, "slubd-homes", -1, sweeper_run, home);
	/* The starter's directory is kept busy only if an option needs it. */
	private->workdir = open(config_has_relative_path(config) ? "." : "/", O_PATH | O_CLOEXEC);
	if (private->workdir < 0 || fchdir(private->workdir) < 0)
		return fail(failure, -errno, "cannot use the current directory: %m");
	store->put(store, KEPT_WORKDIR, private->workdir);
	store->put(store, KEPT_HOME, home->fd);
	return log_redirect(home, failure)
		       ?: socket_make(private, failure)
		       ?: private_keep_config(private, config, failure);
}

static bool home_has(const struct home *home, const char *name)
{
	return faccessat(home->fd, name, F_OK, 0) == 0;
}

/* Makes again what a cleaner of /tmp has removed. Only new clients need it, so the heap goes on
 * if that fails, as it does when the home's parent has gone too. */
static void on_home_check(evutil_socket_t none, short what, void *context)
{
	struct private_daemon *private = context;
	struct home *home = &private->home;
	struct failure ignored;

	(void)none, (void)what;
	timer_set(private->home_check, HOME_CHECK_PERIOD);
	if (home_has(home, HOME_SOCKET) && home_has(home, HOME_LOG))
		return;

	int fd = home_remake(home, private->group != GROUP_NONE);

	if (fd < 0 || private_keep(private, KEPT_HOME, &home->fd, fd))
		return;
	log_redirect(home, &ignored);
	if (!home_has(home, HOME_SOCKET) && !socket_make(private, &ignored))
		log_warning("something had removed the socket, so it was made again");
}

/* The locks are polled only while no client has an identity. That is for a moment, unless a forked
 * child that has made no call is the last. */
static void on_vacancy_check(evutil_socket_t none, short what, void *context)
{
	struct private_daemon *private = context;

	(void)none, (void)what;
	if (heap_has_clients(private->heap))
		return;
	if (!heap_is_mapped(private->heap)) {
		event_base_loopbreak(event_get_base(private->vacancy_check));
		return;
	}
	timer_set(private->vacancy_check, private->pause);
	private->pause = MIN(2 * private->pause, LONGEST_PAUSE);
}

static void on_vacant(void *context)
{
	struct private_daemon *private = context;

	private->pause = FIRST_PAUSE;
	timer_set(private->vacancy_check, 0);
}

int private_start(struct private_daemon *private, struct event_base *events, struct heap *heap,
		  struct listener *listener, struct failure *failure)
{
	int fds[1 + SHM_MAX_ARENAS];

	private->heap = heap;
	private->listener = listener;
	private->vacancy_check = evtimer_new(events, on_vacancy_check, private);
	private->home_check = evtimer_new(events, on_home_check, private);
	if (!private->vacancy_check || !private->home_check)
		return fail(failure, -ENOMEM, "no memory for a timer");
	private->owns_home = true;
	timer_set(private->home_check, 0);
	heap_watch_vacancy(heap, on_vacant, private);
	on_vacant(private);
	heap_memory_fds(heap, fds);
	errno = private->starter < 0
			? 0
			: -starter_tell(private, 0, private->socket.address.sun_path, fds[0]);
	if (errno)
		return fail(failure, -errno, "cannot pass a descriptor to slub_start(): %m%s",
			    errno == ETOOMANYREFS ? "; raise ulimit -n" : "");
	return 0;
}

void private_stop(struct private_daemon *private)
{
	if (private->heap)
		heap_watch_vacancy(private->heap, NULL, NULL);
	timer_free(private->vacancy_check);
	timer_free(private->home_check);
	if (private->sweeps)
		pthread_join(private->sweeper, NULL);
	/* The removal needs a descriptor, and this may be the only one to spare. */
	fd_closep(&private->home.fd);
	if (private->owns_home)
		home_remove(&private->home);
}
