#include "daemon/util/child.h"

#include "base/clock.h"
#include "base/macros.h"
#include "daemon/util/thread.h"

#include <errno.h>
#include <event2/event.h>
#include <signal.h>
#include <spawn.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>

#define REPLACE_PERIOD (20 * MILLISECOND) /* the least time between two replacements */
#define RETRY_PERIOD SECOND

int child_init(struct child *child, struct event_base *events,
	       void (*start)(int none, short what, void *context), void *context)
{
	child->timer = evtimer_new(events, start, context);
	return child->timer ? 0 : -ENOMEM;
}

void child_deinit(struct child *child)
{
	child_end(child);
	timer_free(child->timer);
}

/* `program` must survive until exec, so it takes the place of standard output. */
static int process_spawn(pid_t *pid, int program, char *const words[], int input)
{
	const char *path = program < 0 ? "/proc/self/exe" : "/proc/self/fd/1";
	posix_spawn_file_actions_t actions;
	posix_spawnattr_t attributes;
	sigset_t none;

	sigemptyset(&none);
	posix_spawnattr_init(&attributes);
	posix_spawnattr_setsigmask(&attributes, &none);
	posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGMASK);
	posix_spawn_file_actions_init(&actions);

	int error = program < 0
			    ? posix_spawn_file_actions_addclose(&actions, STDOUT_FILENO)
			    : posix_spawn_file_actions_adddup2(&actions, program, STDOUT_FILENO);

	error = error ?: posix_spawn_file_actions_adddup2(&actions, input, STDIN_FILENO);
	error = error ?: posix_spawn_file_actions_addchdir_np(&actions, "/");
	error = error ?: posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO);
	error = error ?: posix_spawn(pid, path, &actions, &attributes, words, environ);
	posix_spawn_file_actions_destroy(&actions);
	posix_spawnattr_destroy(&attributes);
	return -error;
}

int child_spawn(struct child *child, int program, char *const words[], struct frame first,
		const struct frame_fds *fds)
{
	int ends[2];

	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, ends) < 0)
		return -errno;

	int error = frame_send(&first, ends[0], fds)
			    ?: process_spawn(&child->pid, program, words, ends[1]);

	child->connection = ends[0];
	close(ends[1]);
	if (error)
		child_end(child);
	return error;
}

const char *child_spawn_failure(int error)
{
	return error == -EAGAIN ? "raise the limit on tasks (ulimit -u, or pids.max)"
				: strerror(-error);
}

int child_end(struct child *child)
{
	int status = 0;

	if (child->pid && kill(child->pid, SIGKILL) == 0)
		waitpid(child->pid, &status, 0);
	child->pid = 0;
	fd_closep(&child->connection);
	return status;
}

void child_replace(struct child *child, bool failed)
{
	int64_t now = clock_now();

	child->replaced_at =
		failed ? now + RETRY_PERIOD : MAX(now, child->replaced_at + REPLACE_PERIOD);
	timer_set(child->timer, child->replaced_at - now);
}
