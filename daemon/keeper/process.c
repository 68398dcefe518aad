/* The keeper's own process (keeper.h). It is started with its daemon's connection as standard
 * input, and the name of its socket's file as its one argument. */
#include "base/stdio-fill.h"
#include "daemon/control/door.h"
#include "daemon/heap/store/files.h"
#include "daemon/keeper/keeper.h"
#include "daemon/keeper/set.h"

#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>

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
 * end. */
static int successor_await(const struct named_fds *set, const char *file)
{
	struct pollfd listener = { named_fds_find(set, KEPT_LISTENER), POLLIN, 0 };
	int control = named_fds_find(set, KEPT_CONTROL);
	pid_t pid;

	for (int pause = 1; kept_file_is_current(set, file) && control_is_in_use(control);
	     pause = MIN(2 * pause, LONGEST_PAUSE_MS)) {
		AUTO_CLOSE int fd =
			poll(&listener, 1, pause) > 0 ? accept(listener.fd, NULL, NULL) : -1;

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

void keeper_enter(int argc, char **argv)
{
	if (argc != 2 || strcmp(argv[0], KEEPER_NAME) != 0)
		return;

	struct named_fds set = { 0 };
	int daemon = fcntl(STDIN_FILENO, F_DUPFD, STDERR_FILENO + 1);

	prctl(PR_SET_NAME, KEEPER_NAME);
	close(STDIN_FILENO);
	stdio_fill();
	if (named_fds_receive(&set, daemon))
		_exit(EXIT_FAILURE);
	keeper_serve(&set, argv[1], daemon);
	_exit(EXIT_SUCCESS);
}
