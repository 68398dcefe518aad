/* The keeper's own process (keeper.h). It is started with its daemon's connection as standard
 * input, and the name of its socket's file as its first argument. Any others are the options of a
 * private daemon, which it starts again when that has gone. */
#include "base/clock.h"
#include "base/stdio-fill.h"
#include "daemon/control/door.h"
#include "daemon/heap/store/files.h"
#include "daemon/keeper/home.h"
#include "daemon/keeper/keeper.h"
#include "daemon/keeper/set.h"
#include "daemon/util/child.h"

#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>

/* A private daemon is started at most this often. The time doubles with each one that ends before
 * it has a keeper, and stays well below the time for which clients wait. */
#define RESTART_PERIOD (100 * MILLISECOND)
#define LONGEST_RESTART_PERIOD (2 * SECOND)

enum {
	/* The keeper polls for the clients' locks. Waiting for one would take the lock, and keep a
	 * starting daemon from getting it. */
	LONGEST_PAUSE_MS = 100,
};

struct restarter {
	char **words; /* the daemon's arguments, or NULL if it is not private */
	pid_t pid;    /* of the daemon that was started and has not ended, or 0 */
	int64_t due;
	int64_t period;
};

static bool restarter_has_daemon(struct restarter *restarter)
{
	if (restarter->pid && waitpid(restarter->pid, NULL, WNOHANG))
		restarter->pid = 0;
	return restarter->pid;
}

/* Starts a daemon if that is due. Returns `pause` in milliseconds, or less if one is due sooner. */
static int restarter_run(struct restarter *restarter, const struct named_fds *set, int pause)
{
	int64_t now = clock_now();

	if (!restarter->words || restarter->pid)
		return pause;
	if (now < restarter->due)
		return (int)MIN(pause, (restarter->due - now) / MILLISECOND + 1);
	if (child_spawn_self(&restarter->pid, restarter->words, named_fds_find(set, KEPT_HOME),
			     named_fds_find(set, KEPT_WORKDIR)))
		restarter->pid = 0;
	restarter->due = now + restarter->period;
	restarter->period = MIN(2 * restarter->period, LONGEST_RESTART_PERIOD);
	return pause;
}

static bool kept_file_is_current(const struct named_fds *set, const char *file)
{
	return file_has_name(named_fds_find(set, KEPT_FILE), named_fds_find(set, KEPT_DIRECTORY),
			     file);
}

/* Each connection that waits at the door is a descriptor in flight, and enough of those use up what
 * this account may send. They are dropped then; their clients see a reset, and try again. */
static int set_hand_over(const struct named_fds *set, int daemon)
{
	if (!named_fds_send(set, daemon))
		return 0;
	for (size_t at = 0; at < set->fds.count; at++)
		while (strncmp(set->names[at], DOOR_NAME, strlen(DOOR_NAME)) == 0 &&
		       recv(set->fds.fds[at], NULL, 0, MSG_DONTWAIT) >= 0)
			continue;
	return named_fds_send(set, daemon);
}

/* Returns the connection of the next daemon, which has been sent the set, or -1 if it is time to
 * end. A daemon that it has started is seen through, since that may leave files if it is killed. */
static int successor_await(const struct named_fds *set, const char *file,
			   struct restarter *restarter)
{
	struct pollfd listener = { named_fds_find(set, KEPT_LISTENER), POLLIN, 0 };
	int control = named_fds_find(set, KEPT_CONTROL);
	pid_t pid;

	for (int pause = 1; kept_file_is_current(set, file) &&
			    (restarter_has_daemon(restarter) || control_is_in_use(control));
	     pause = MIN(2 * pause, LONGEST_PAUSE_MS)) {
		int ready = poll(&listener, 1, restarter_run(restarter, set, pause));
		AUTO_CLOSE int fd = ready > 0 ? accept(listener.fd, NULL, NULL) : -1;

		if (fd >= 0 && peer_is_own_account(fd, &pid) && !set_hand_over(set, fd))
			return fd_take(&fd);
	}
	return -1;
}

/* Keeps what the daemon adds to the set, until it has gone. */
static void daemon_serve(struct named_fds *set, int daemon)
{
	for (;;) {
		struct pollfd connection = { .fd = daemon, .events = POLLIN };
		struct named_fds more = { 0 };

		if (poll(&connection, 1, -1) < 1)
			continue;
		if (named_fds_receive(&more, daemon) && connection.revents & (POLLHUP | POLLERR))
			return;
		for (size_t at = 0; at < more.fds.count; at++)
			named_fds_add(set, more.names[at], more.fds.fds[at]);
	}
}

static void keeper_serve(struct named_fds *set, const char *file, int daemon, char **words)
{
	struct restarter restarter = { words, 0, clock_now() + RESTART_PERIOD, RESTART_PERIOD };
	struct home home;

	/* Listening again makes this process the one that SO_PEERCRED names. */
	listen(named_fds_find(set, KEPT_LISTENER), SOMAXCONN);
	for (; daemon >= 0; daemon = successor_await(set, file, &restarter)) {
		daemon_serve(set, daemon);
		close(daemon);
	}
	/* A daemon that starts now waits on the listener, so it has not replaced the file. */
	if (kept_file_is_current(set, file))
		unlinkat(named_fds_find(set, KEPT_DIRECTORY), file, 0);
	if (words && home_adopt(&home, named_fds_take(set, KEPT_HOME)))
		home_leave(&home);
}

void keeper_enter(int argc, char **argv)
{
	if (argc < 2 || strcmp(argv[0], KEEPER_NAME) != 0)
		return;

	const char *file = argv[1];
	struct named_fds set = { 0 };
	int daemon = fcntl(STDIN_FILENO, F_DUPFD, STDERR_FILENO + 1);

	prctl(PR_SET_NAME, KEEPER_NAME);
	close(STDIN_FILENO);
	stdio_fill();
	if (named_fds_receive(&set, daemon))
		_exit(EXIT_FAILURE);
	/* The keeper's own command line does not say "slubd", so that pkill -f spares it too. */
	argv[1] = "slubd";
	keeper_serve(&set, file, daemon, argc > 2 ? argv + 1 : NULL);
	_exit(EXIT_SUCCESS);
}
