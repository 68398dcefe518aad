/* The keeper's own process (keeper.h). It is started with its daemon's connection as standard
 * input. Its arguments are the name of its socket's file, or else those of a private daemon. */
#include "base/clock.h"
#include "base/stdio-fill.h"
#include "daemon/control/door.h"
#include "daemon/heap/store/files.h"
#include "daemon/keeper/home.h"
#include "daemon/keeper/keeper.h"
#include "daemon/keeper/set.h"
#include "daemon/util/child.h"
#include "proto/start.h"

#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>

/* A private daemon is started at most this often. The time doubles with each one that fails by
 * itself, and stays well below the time for which clients wait. */
#define RESTART_PERIOD (100 * MILLISECOND)
#define LONGEST_RESTART_PERIOD (2 * SECOND)

enum {
	/* The keeper polls for the clients' locks. Waiting for one would take the lock, and keep a
	 * starting daemon from getting it. */
	LONGEST_PAUSE_MS = 100,
};

static bool kept_file_is_current(const struct named_fds *set, const char *file)
{
	return file_has_name(named_fds_find(set, KEPT_FILE), named_fds_find(set, KEPT_DIRECTORY),
			     file);
}

/* Each connection that waits at the door is a descriptor in flight, and enough of those use up what
 * this account may send. They are dropped then; their clients see a reset, and try again. */
static void door_empty(const struct named_fds *set)
{
	for (size_t at = 0; at < set->fds.count; at++)
		while (strncmp(set->names[at], DOOR_NAME, strlen(DOOR_NAME)) == 0 &&
		       recv(set->fds.fds[at], NULL, 0, MSG_DONTWAIT) >= 0)
			continue;
}

static int set_hand_over(const struct named_fds *set, int daemon)
{
	if (!named_fds_send(set, daemon))
		return 0;
	door_empty(set);
	return named_fds_send(set, daemon);
}

/* Returns the connection of the next daemon, which has been sent the set, or -1 if it is time to
 * end. */
static int successor_await(const struct named_fds *set, const char *file)
{
	struct pollfd listener = { named_fds_find(set, KEPT_LISTENER), POLLIN, 0 };
	int control = named_fds_find(set, KEPT_CONTROL);
	pid_t pid;

	for (int pause = 1; kept_file_is_current(set, file) && control_is_in_use(control);
	     pause = MIN(2 * pause, LONGEST_PAUSE_MS)) {
		int ready = poll(&listener, 1, pause);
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
		for (size_t at = 0; at < more.fds.count; at++) {
			int former = named_fds_take(set, more.names[at]);

			if (former >= 0)
				close(former);
			named_fds_add(set, more.names[at], more.fds.fds[at]);
		}
	}
}

static void keeper_serve(struct named_fds *set, const char *file, int daemon)
{
	/* Listening again makes this process the one that SO_PEERCRED names. */
	listen(named_fds_find(set, KEPT_LISTENER), SOMAXCONN);
	for (; daemon >= 0; daemon = successor_await(set, file)) {
		daemon_serve(set, daemon);
		close(daemon);
	}
	/* A daemon that starts now waits on the listener, so it has not replaced the file. */
	if (kept_file_is_current(set, file))
		unlinkat(named_fds_find(set, KEPT_DIRECTORY), file, 0);
}

/* Runs a private daemon until it ends, and returns its wait status. */
static int daemon_run(struct named_fds *set, char **words)
{
	struct child daemon = CHILD_NONE;
	int status = W_EXITCODE(EXIT_FAILURE, 0);

	if (child_spawn(&daemon, -1, words, named_fds_frame(set), &set->fds)) {
		door_empty(set);
		return status;
	}
	daemon_serve(set, daemon.connection);
	close(daemon.connection);
	waitpid(daemon.pid, &status, 0);
	return status;
}

/* The first daemon kills this process if it ends in order. Otherwise another one is run even if no
 * handle is left, since only a daemon can close a heap on a disk cleanly. */
static void keeper_serve_privately(struct named_fds *set, char **words, int daemon)
{
	int64_t period = RESTART_PERIOD;
	int64_t started = clock_now();
	struct home home;
	int status;

	words[0] = "slubd";
	daemon_serve(set, daemon);
	close(daemon);
	do {
		struct timespec pause = clock_timespec(MAX(started + period - clock_now(), 0));

		nanosleep(&pause, NULL);
		started = clock_now();
		status = daemon_run(set, words);
		period = status == W_EXITCODE(0, SIGKILL) ? RESTART_PERIOD
							  : MIN(2 * period, LONGEST_RESTART_PERIOD);
	} while (status && control_is_in_use(named_fds_find(set, KEPT_CONTROL)));
	home_adopt(&home, named_fds_find(set, KEPT_HOME), named_fds_find(set, KEPT_SOCKET));
	home_remove(&home);
}

void keeper_enter(int argc, char **argv)
{
	if (argc < 2 || strcmp(argv[0], KEEPER_NAME) != 0)
		return;

	struct named_fds set = { 0 };
	int daemon = fcntl(STDIN_FILENO, F_DUPFD, STDERR_FILENO + 1);

	prctl(PR_SET_NAME, KEEPER_NAME);
	close(STDIN_FILENO);
	stdio_fill();
	if (named_fds_receive(&set, daemon))
		_exit(EXIT_FAILURE);
	if (strcmp(argv[1], START_OPTION) == 0)
		keeper_serve_privately(&set, argv, daemon);
	else
		keeper_serve(&set, argv[1], daemon);
	_exit(EXIT_SUCCESS);
}
