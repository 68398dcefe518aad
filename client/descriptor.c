#include "client/descriptor.h"

#include "base/macros.h"
#include "base/stdio-fill.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sys/stat.h>

static pthread_mutex_t fork_mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_once_t fork_once = PTHREAD_ONCE_INIT;
/* The thread that has the mutex because it is inside fork(), or 0. It is the same in the child. */
static pthread_t forker;

static void fork_lock(void)
{
	pthread_mutex_lock(&fork_mutex);
	store_relaxed(&forker, pthread_self());
}

static void fork_unlock(void)
{
	store_relaxed(&forker, 0);
	pthread_mutex_unlock(&fork_mutex);
}

static void fork_watch(void)
{
	pthread_atfork(fork_lock, fork_unlock, fork_unlock);
}

bool fork_lock_suspend(void)
{
	bool is_forking = load_relaxed(&forker) == pthread_self();

	if (is_forking)
		fork_unlock();
	return is_forking;
}

void fork_lock_resume(const bool *suspended)
{
	if (*suspended)
		fork_lock();
}

struct fd_guard fd_guard_enter(void)
{
	struct fd_guard guard;
	sigset_t all;

	pthread_once(&fork_once, fork_watch);
	pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &guard.cancel_state);
	/* A signal handler that forked would wait for its own thread. */
	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &guard.signals);
	pthread_mutex_lock(&fork_mutex);
	guard.filled = stdio_fill();
	return guard;
}

void fd_guard_leave(const struct fd_guard *guard)
{
	stdio_unfill(guard->filled);
	pthread_mutex_unlock(&fork_mutex);
	pthread_sigmask(SIG_SETMASK, &guard->signals, NULL);
	pthread_setcancelstate(guard->cancel_state, NULL);
}

int fd_above_stdio(int fd)
{
	if (fd < 0 || fd > STDERR_FILENO)
		return fd;

	AUTO_CLOSE int low = fd;

	fd = fcntl(low, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
	return fd < 0 ? -errno : fd;
}

int kept_socket_set(struct kept_socket *kept, int fd)
{
	AUTO_CLOSE int raised = fd_above_stdio(fd);
	struct stat status;

	if (raised < 0)
		return raised;
	if (fstat(raised, &status) < 0)
		return -errno;
	*kept = (struct kept_socket){ fd_take(&raised), status.st_ino, status.st_dev };
	return 0;
}

bool kept_socket_is_open(const struct kept_socket *kept)
{
	struct stat status;

	return kept->fd >= 0 && fstat(kept->fd, &status) == 0 && S_ISSOCK(status.st_mode) &&
	       status.st_ino == kept->inode && status.st_dev == kept->device;
}

void kept_socket_close(struct kept_socket *kept)
{
	if (kept_socket_is_open(kept))
		close(kept->fd);
	kept->fd = -1;
}
