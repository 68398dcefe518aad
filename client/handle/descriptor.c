#include "client/handle/descriptor.h"

#include "base/futex.h"
#include "base/stdio-fill.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sys/stat.h>

/* Theory: guards and forks exclude each other, for a bounded time.
 * Guards:    A guard holds `guard_lock` throughout, and first waits until no fork is under way.
 * Forks:     A fork holds the lock only while it adds itself to `forks_under_way`.
 * Bounds:    The program's own fork handlers run while a fork is under way, and one may wait for a
 *            lock that the guard's thread holds. So each side gives up waiting after a while. By
 *            then the other side is blocked, and passing it does no harm.
 * Children:  The lock contains a PID, so a child can tell that an inherited lock is free. */
#define PAUSE (100 * MICROSECOND)

enum {
	PAUSES_FOR_FORK = 2000,
	PAUSES_FOR_GUARD = 4 * PAUSES_FOR_FORK,
};

static uint32_t guard_lock;
static uint32_t forks_under_way;
static pthread_t last_forker;

static bool lock_take(uint64_t pauses, int64_t pause)
{
	for (uint32_t self = (uint32_t)getpid();; pauses--) {
		uint32_t seen = load_ordered(&guard_lock);

		if (seen != self && compare_swap(&guard_lock, &seen, self))
			return true;
		if (!pauses)
			return false;
		futex_wait(&guard_lock, self, pause);
	}
}

static void lock_drop(void)
{
	store_ordered(&guard_lock, 0);
	futex_wake(&guard_lock, 1);
}

static void fork_prepare(void)
{
	bool locked = lock_take(PAUSES_FOR_GUARD, PAUSE);

	__atomic_add_fetch(&forks_under_way, 1, __ATOMIC_SEQ_CST);
	store_relaxed(&last_forker, pthread_self());
	if (locked)
		lock_drop();
}

static void fork_finish_in_parent(void)
{
	store_relaxed(&last_forker, 0);
	__atomic_sub_fetch(&forks_under_way, 1, __ATOMIC_SEQ_CST);
}

static void fork_finish_in_child(void)
{
	store_relaxed(&last_forker, 0);
	store_relaxed(&forks_under_way, 0);
	store_relaxed(&guard_lock, 0);
}

/* Early handlers run closest to the fork, so fewest other handlers run between ours. */
__attribute__((constructor(FORK_WATCH_PRIORITY))) static void fork_watch(void)
{
	pthread_atfork(fork_prepare, fork_finish_in_parent, fork_finish_in_child);
}

static void forks_await(void)
{
	uint32_t count;

	for (int pauses = PAUSES_FOR_FORK; pauses && (count = load_ordered(&forks_under_way));
	     pauses--)
		futex_wait(&forks_under_way, count, PAUSE);
}

struct fd_guard fd_guard_enter(void)
{
	struct fd_guard guard;
	sigset_t all;

	pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &guard.cancel_state);
	/* A signal handler could fork, so signals are blocked. */
	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &guard.signals);
	/* The guard must not wait for a fork whose own handler has called the library. */
	guard.in_fork = load_relaxed(&last_forker) == pthread_self();
	__atomic_sub_fetch(&forks_under_way, guard.in_fork, __ATOMIC_SEQ_CST);
	lock_take(UINT64_MAX, SECOND);
	forks_await();
	guard.filled = stdio_fill();
	return guard;
}

void fd_guard_leave(const struct fd_guard *guard)
{
	stdio_unfill(guard->filled);
	__atomic_add_fetch(&forks_under_way, guard->in_fork, __ATOMIC_SEQ_CST);
	lock_drop();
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
