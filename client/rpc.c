#include "client/rpc.h"

#include "base/clock.h"
#include "client/connection.h"
#include "client/error.h"
#include "shm/alarm.h"

#include <linux/futex.h>
#include <sys/syscall.h>

#define FIRST_PAUSE (250 * MICROSECOND)
#define LONGEST_PAUSE (50 * MILLISECOND)

struct exchange {
	const Slubd__Request *request;
	Slubd__Reply__BodyCase expected;
	const struct rpc_attach *attach;
	struct patience *patience;
	Slubd__Reply *reply;
	struct failure failure;
};

int rpc_open(struct slub_heap *heap, const char *path)
{
	struct failure failure;
	int error = connection_open(heap, path, &failure);

	return error ? error_copy(error, &failure) : 0;
}

void rpc_close(struct slub_heap *heap)
{
	connection_close(heap);
	kept_socket_close(&heap->door);
}

static int identity_receive(struct slub_heap *heap, struct exchange *exchange)
{
	FD_GUARDED;
	__attribute__((cleanup(frame_fds_close))) struct frame_fds fds = { .count = 0 };
	struct failure *failure = &exchange->failure;
	int error = connection_receive(heap, &exchange->reply, &fds, exchange->patience, failure);

	if (error || call_outcome(exchange->reply, exchange->expected, failure))
		return error;
	return exchange->attach->adopt(heap, exchange->reply->attached, &fds,
				       exchange->attach->flags, failure);
}

static int request_send(struct slub_heap *heap, struct exchange *exchange)
{
	struct heap_process *process = &heap->process;
	struct patience *patience = exchange->patience;

	if (process->connection == CONNECTION_ATTACHING && !exchange->attach)
		connection_close(heap);

	int error = connection_ensure(heap, patience, &exchange->failure);

	if (error || process->connection == CONNECTION_ATTACHING)
		return error;
	patience_note_request(patience);
	error = call_send(heap->socket.fd, exchange->request, clock_now() + patience->left,
			  &exchange->failure);
	if (error)
		connection_close(heap);
	else if (exchange->attach)
		process->connection = CONNECTION_ATTACHING;
	return error;
}

/* Returns 0 for any reply. */
static int rpc_try(struct slub_heap *heap, struct exchange *exchange)
{
	int error = request_send(heap, exchange);

	if (error)
		return error;
	error = connection_await(heap, exchange->patience, &exchange->failure);
	if (error && exchange->attach)
		return error;
	if (!error)
		error = exchange->attach
				? identity_receive(heap, exchange)
				: connection_receive(heap, &exchange->reply, NULL,
						     exchange->patience, &exchange->failure);
	heap->process.connection = CONNECTION_READY;
	/* A reply that came late would be taken for the next request's. */
	if (error)
		connection_close(heap);
	return error;
}

static int rpc_persist(struct slub_heap *heap, struct exchange *exchange)
{
	struct patience *patience = exchange->patience;

	for (int64_t pause = FIRST_PAUSE;; pause = MIN(2 * pause, LONGEST_PAUSE)) {
		int error = rpc_try(heap, exchange);

		if (!error)
			return call_outcome(exchange->reply, exchange->expected,
					    &exchange->failure);
		if (error != -ECONNRESET && error != -ECONNREFUSED && error != -ENOENT)
			return error;

		struct slice slice = slice_begin(patience, pause);
		struct timespec length = clock_timespec(slice.length);

		if (clock_nanosleep(CLOCK_MONOTONIC, 0, &length, NULL) && patience->interruptible)
			return fail(&exchange->failure, -EINTR,
				    "a signal ended the wait for slubd");
		if (!slice_end(patience, slice, true))
			return fail(&exchange->failure, -ETIMEDOUT,
				    "slubd is not running at %s, and did not come back in time",
				    heap->address.sun_path);
	}
}

/* It sleeps on a futex of its own, since pthread_mutex_timedlock() follows the wall clock, and
 * ThreadSanitizer does not know pthread_mutex_clocklock(). */
static int rpc_lock(struct heap_process *process, struct patience *patience)
{
	for (bool waits = true;;) {
		uint32_t unlocks = load_ordered(&process->rpc_unlocks);

		if (!pthread_mutex_trylock(&process->rpc_mutex))
			return 0;
		if (!waits)
			return error_note(-ETIMEDOUT,
					  "slubd did not answer another thread in time");

		struct slice slice = slice_begin(patience, INT64_MAX);

		if (alarm_sleep(&process->rpc_unlocks, unlocks, slice.length) &&
		    patience->interruptible)
			return error_note(-EINTR, "a signal ended the wait for slubd");
		waits = slice_end(patience, slice, true);
	}
}

static void rpc_unlock(struct heap_process *process)
{
	pthread_mutex_unlock(&process->rpc_mutex);
	__atomic_add_fetch(&process->rpc_unlocks, 1, __ATOMIC_SEQ_CST);
	syscall(SYS_futex, &process->rpc_unlocks, FUTEX_WAKE, 1, NULL, NULL, 0);
}

static int rpc_exchange(struct slub_heap *heap, struct exchange *exchange)
{
	struct heap_process *process = &heap->process;
	int cancel_state;

	if (!exchange->patience->waits)
		return error_note(-EAGAIN, "the call needs slubd, and may not wait for it");

	int error = rpc_lock(process, exchange->patience);

	if (error)
		return error;
	pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
	if (!exchange->attach || !process->holder)
		error = rpc_persist(heap, exchange);
	rpc_unlock(process);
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
