#include "client/rpc.h"

#include "base/clock.h"
#include "client/error.h"
#include "proto/socket-path.h"

#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <sys/stat.h>

#define FIRST_PAUSE (250 * MICROSECOND)
#define LONGEST_PAUSE (50 * MILLISECOND)
#define SLICE (100 * MILLISECOND) /* the most that a stop of this process takes from a timeout */
#define RELIEF_SLICE (10 * MILLISECOND)
#define ENDLESS (INT64_MAX / 2)

struct exchange {
	const Slubd__Request *request;
	Slubd__Reply__BodyCase expected;
	const struct rpc_attach *attach;
	struct patience *patience;
	Slubd__Reply *reply;
	struct failure failure;
};

static pthread_mutex_t fork_mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_once_t fork_once = PTHREAD_ONCE_INIT;

static void fork_hold(void)
{
	pthread_mutex_lock(&fork_mutex);
}

static void fork_release(void)
{
	pthread_mutex_unlock(&fork_mutex);
}

static void fork_watch(void)
{
	pthread_atfork(fork_hold, fork_release, fork_release);
}

struct patience rpc_patience(const struct slub_heap *heap, unsigned flags)
{
	int timeout_ms = flags & SLUB_NOWAIT ? 0 : load_relaxed(&heap->timeout_ms);

	return (struct patience){ .left = timeout_ms < 0 ? ENDLESS : timeout_ms * MILLISECOND,
				  .waits = timeout_ms != 0 };
}

/* For the steps that do not wait unless the daemon is swamped. */
static int64_t patience_deadline(const struct patience *patience)
{
	return clock_now() + patience->left;
}

static int64_t slice_begin(const struct patience *patience, int64_t most, int64_t *start)
{
	*start = clock_now();
	return *start + MIN(MIN(patience->left, most), patience->relieved ? RELIEF_SLICE : SLICE);
}

/* Returns whether to wait on. `in_vain` says that the slice ended with nothing. */
static bool slice_end(struct patience *patience, int64_t start, bool in_vain)
{
	patience->left = MAX(patience->left - MIN(clock_now() - start, SLICE), 0);
	if (in_vain && patience->left && patience->relieved &&
	    patience->relieved(patience->context))
		patience->left = 0;
	return in_vain && patience->left;
}

static int reply_await(int socket, struct patience *patience, struct failure *failure)
{
	int64_t start;
	int error;

	do
		error = call_await(socket, slice_begin(patience, SLICE, &start), failure);
	while (slice_end(patience, start, error == -ETIMEDOUT));
	return error;
}

/* The program may have closed every descriptor, and opened others since. */
static bool socket_is_ours(const struct slub_heap *heap)
{
	struct stat status;

	return heap->socket >= 0 && fstat(heap->socket, &status) == 0 && S_ISSOCK(status.st_mode) &&
	       status.st_ino == heap->socket_inode && status.st_dev == heap->socket_device;
}

void rpc_close(struct slub_heap *heap)
{
	if (socket_is_ours(heap))
		close(heap->socket);
	heap->socket = -1;
	heap->process.connected = false;
}

/* Takes over `fd`, the result of connecting. */
static int rpc_greet(struct slub_heap *heap, int fd, struct patience *patience,
		     struct failure *failure)
{
	struct stat status;

	if (fd < 0)
		return fd;
	/* A program that has closed its standard output may still print. */
	if (fd <= STDERR_FILENO) {
		AUTO_CLOSE int low = fd;

		fd = fcntl(low, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
	}
	if (fd < 0 || fstat(fd, &status) < 0)
		return fail(failure, -errno, "cannot keep a socket to slubd: %m");
	heap->socket_inode = status.st_ino;
	heap->socket_device = status.st_dev;
	heap->socket = fd;

	int error =
		call_hello_send(fd, SHM_VERSION, heap->id, patience_deadline(patience), failure);

	if (!error)
		error = reply_await(fd, patience, failure);
	if (!error)
		error = call_hello_receive(fd, &heap->id, patience_deadline(patience), failure);
	heap->process.connected = !error;
	/* With time left, it was the daemon that gave up, on a peer that had been stopped. */
	return error == -ETIMEDOUT && patience->left ? -ECONNRESET : error;
}

/* So that reconnecting survives chdir(). A path that would grow too long stays as it is. */
static void address_make_absolute(struct sockaddr_un *address)
{
	char directory[sizeof(address->sun_path)];
	char path[2 * sizeof(address->sun_path)];
	struct failure ignored;

	if (address->sun_path[0] == '/' || !getcwd(directory, sizeof(directory)))
		return;
	snprintf(path, sizeof(path), "%s/%s", directory, address->sun_path);
	socket_path_set(address, path, &ignored);
}

int rpc_open(struct slub_heap *heap, const char *path, struct patience *patience)
{
	struct failure failure;
	int fd = call_find(path, &heap->address, patience_deadline(patience), &failure);

	if (fd < 0)
		return error_copy(fd, &failure);
	pthread_once(&fork_once, fork_watch);
	address_make_absolute(&heap->address);

	/* A daemon that dies just now is waited for like any other. */
	int error = rpc_greet(heap, fd, patience, &failure);

	return error && error != -ECONNRESET ? error_copy(error, &failure) : 0;
}

static int rpc_receive(struct slub_heap *heap, struct exchange *exchange, struct frame_fds *fds)
{
	int error = call_receive(heap->socket, &exchange->reply, fds,
				 patience_deadline(exchange->patience), &exchange->failure);

	if (error || exchange->reply->error != ETIMEDOUT)
		return error;
	reply_freep(&exchange->reply);
	return -ECONNRESET;
}

static int rpc_receive_identity(struct slub_heap *heap, struct exchange *exchange)
{
	struct frame_fds fds = { .count = 0 };
	sigset_t all, before;

	/* A handler that forked would wait for its own thread. */
	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &before);
	fork_hold();

	int error = rpc_receive(heap, exchange, &fds);

	if (!error && !call_outcome(exchange->reply, exchange->expected, &exchange->failure))
		error = exchange->attach->adopt(heap, exchange->reply->attached, &fds,
						exchange->attach->flags, &exchange->failure);
	frame_fds_close(&fds);
	fork_release();
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	return error;
}

/* Returns 0 for any reply. */
static int rpc_try(struct slub_heap *heap, struct exchange *exchange)
{
	struct failure *failure = &exchange->failure;
	struct patience *patience = exchange->patience;
	int error = 0;

	if (!heap->process.connected || !socket_is_ours(heap)) {
		rpc_close(heap);
		error = rpc_greet(
			heap, call_connect(&heap->address, patience_deadline(patience), failure),
			patience, failure);
	}
	if (!error)
		error = call_send(heap->socket, exchange->request, patience_deadline(patience),
				  failure);
	if (!error)
		error = reply_await(heap->socket, patience, failure);
	if (!error)
		error = exchange->attach ? rpc_receive_identity(heap, exchange)
					 : rpc_receive(heap, exchange, NULL);
	/* A reply that came late would be taken for the next request's. */
	if (error)
		rpc_close(heap);
	return error;
}

static int rpc_persist(struct slub_heap *heap, struct exchange *exchange)
{
	for (int64_t pause = FIRST_PAUSE;; pause = MIN(2 * pause, LONGEST_PAUSE)) {
		int error = rpc_try(heap, exchange);

		if (!error)
			return call_outcome(exchange->reply, exchange->expected,
					    &exchange->failure);
		if (error != -ECONNRESET && error != -ECONNREFUSED && error != -ENOENT)
			return error;

		int64_t start;
		struct timespec until =
			clock_timespec(slice_begin(exchange->patience, pause, &start));

		clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL);
		if (!slice_end(exchange->patience, start, true))
			return fail(&exchange->failure, -ETIMEDOUT,
				    "slubd is not running at %s, and did not come back in time",
				    heap->address.sun_path);
	}
}

/* By the wall clock, since ThreadSanitizer does not know pthread_mutex_clocklock(). If that clock
 * is set back, the wait still ends with the other thread's. */
static bool rpc_lock(struct slub_heap *heap, struct patience *patience)
{
	int64_t start;
	int error;

	do {
		int64_t end = slice_begin(patience, SLICE, &start);
		struct timespec until = clock_timespec(clock_read(CLOCK_REALTIME) + (end - start));

		error = pthread_mutex_timedlock(&heap->process.rpc_mutex, &until);
	} while (slice_end(patience, start, error));
	return !error;
}

static int rpc_exchange(struct slub_heap *heap, struct exchange *exchange)
{
	int cancel_state;
	int error = 0;

	if (!exchange->patience->waits)
		return error_note(-EAGAIN, "the call needs slubd, and may not wait for it");
	if (!rpc_lock(heap, exchange->patience))
		return error_note(-ETIMEDOUT, "slubd did not answer another thread in time");
	pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
	if (!exchange->attach || !heap->process.holder)
		error = rpc_persist(heap, exchange);
	pthread_mutex_unlock(&heap->process.rpc_mutex);
	pthread_setcancelstate(cancel_state, NULL);
	return error ? error_copy(error, &exchange->failure) : 0;
}

int rpc_call(struct slub_heap *heap, const Slubd__Request *request, Slubd__Reply__BodyCase expected,
	     Slubd__Reply **reply, struct patience *patience)
{
	struct patience whole = rpc_patience(heap, 0);
	struct exchange exchange = { .request = request,
				     .expected = expected,
				     .patience = patience ?: &whole };
	int error = rpc_exchange(heap, &exchange);

	*reply = exchange.reply;
	return error;
}

int rpc_attach(struct slub_heap *heap, const struct rpc_attach *attach, struct patience *patience)
{
	struct exchange exchange = { .request = attach->request,
				     .expected = SLUBD__REPLY__BODY_ATTACHED,
				     .attach = attach,
				     .patience = patience };
	int error = rpc_exchange(heap, &exchange);

	reply_freep(&exchange.reply);
	return error;
}
