/* The connection is made through the socket's path, or through the door (daemon/control/door.h).
 * After rpc_open() it is used only in a turn of the handle's queue. In this file, -ECONNRESET,
 * -ECONNREFUSED and -ENOENT mean that the daemon is away and may come back. */
#include "client/connection/rpc.h"

#include "client/connection/command.h"
#include "proto/socket-path.h"

#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>

#define FIRST_PAUSE (250 * MICROSECOND)
#define USUAL_PAUSE (50 * MILLISECOND)

static void connection_close(struct slub_heap *heap)
{
	kept_socket_close(&heap->socket);
	heap->process.connection = CONNECTION_NONE;
}

/* Reads a reply that has begun to arrive, and returns 0 even for a refusal. `fds` is NULL outside a
 * guard. The daemon writes a reply at once, so the rest is late only if the daemon is stopped. */
static int connection_receive(struct slub_heap *heap, Slubd__Reply **reply, struct frame_fds *fds,
			      const struct timeout *timeout, struct failure *failure)
{
	int error = call_receive(heap->socket.fd, reply, fds, clock_now() + timeout->left, failure);

	if (error || ((*reply)->error != ETIMEDOUT && (*reply)->error != EINPROGRESS))
		return error;
	/* The daemon gave up on this process, which had been stopped, or it is still reclaiming
	 * what a new identity needs. */
	reply_freep(reply);
	return -ECONNRESET;
}

/* Waits until a reply has begun to arrive. */
static int connection_await(struct slub_heap *heap, struct timeout *timeout,
			    struct failure *failure)
{
	struct slice slice;
	int ready;

	do {
		struct pollfd socket = { .fd = heap->socket.fd, .events = POLLIN };

		slice = slice_begin(timeout, INT64_MAX);

		struct timespec length = clock_timespec(slice.length);

		ready = ppoll(&socket, 1, &length, NULL);
		if (ready < 0 && errno != EINTR)
			return call_fail(failure, -errno);
		if (ready < 0 && timeout->interruptible)
			return fail(failure, -EINTR, "a signal ended the wait for slubd");
	} while (slice_end(timeout, slice, ready <= 0));
	if (ready > 0)
		return 0;
	if (heap->process.connection == CONNECTION_GREETING)
		return fail(failure, -ETIMEDOUT,
			    "slubd is stopped or not running at %s, and did not answer in time",
			    heap->address.sun_path);
	return call_fail(failure, -ETIMEDOUT);
}

static bool descriptor_is_left(int any)
{
	AUTO_CLOSE int copy = fcntl(any, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);

	return copy >= 0;
}

/* Takes over `fd`, the result of connecting, and sends the Hello. */
static int greeting_begin(struct slub_heap *heap, int fd, struct failure *failure)
{
	/* The listener's backlog is full. The caller waits that out, as it would a restart. */
	if (fd == -ETIMEDOUT)
		return -ECONNRESET;
	if (fd < 0)
		return fd;

	int error = kept_socket_set(&heap->socket, fd);

	if (error)
		return call_fail(failure, error);

	bool wants_door = heap->door.fd < 0 && descriptor_is_left(heap->socket.fd);
	const Slubd__Request *hello = REQUEST(HELLO, hello, .protocol_version = PROTOCOL_VERSION,
					      .layout_version = SHM_VERSION, .heap_id = heap->id,
					      .wants_door = wants_door);

	error = call_send(heap->socket.fd, hello, clock_now(), failure);
	heap->process.connection = error ? CONNECTION_NONE : CONNECTION_GREETING;
	return error;
}

static int greeting_finish(struct slub_heap *heap, const struct timeout *timeout,
			   struct failure *failure)
{
	FD_GUARDED;
	__attribute__((cleanup(frame_fds_close))) struct frame_fds fds = { .count = 0 };
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = connection_receive(heap, &reply, &fds, timeout, failure)
			    ?: call_outcome(reply, SLUBD__REPLY__BODY_WELCOME, failure);

	if (error == -ENOTRECOVERABLE)
		store_ordered(&heap->is_lost, true);
	if (error)
		return error;
	heap->id = reply->welcome->heap_id;
	error = fds.count ? kept_socket_set(&heap->door, fd_take(&fds.fds[0])) : 0;
	if (error)
		return call_fail(failure, error);
	heap->process.connection = CONNECTION_READY;
	return 0;
}

/* Passes one end of a new socket pair through the door, and returns the other. */
static int door_knock(int door)
{
	int ends[2];

	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, ends) < 0)
		return -errno;

	AUTO_CLOSE int own = ends[0];
	AUTO_CLOSE int daemons = ends[1];

	return frame_send(&(struct frame){ 0 }, door, &(struct frame_fds){ { daemons }, 1 })
		       ?: fd_take(&own);
}

/* The door comes first, since the path may now be closed to this process, or lead elsewhere. */
static int connection_renew(struct slub_heap *heap, struct failure *failure)
{
	FD_GUARDED;

	connection_close(heap);

	int fd = kept_socket_is_open(&heap->door) ? door_knock(heap->door.fd) : -ENOTCONN;

	/* The door's queue is full of other clients' connections. */
	if (fd == -EAGAIN)
		return -ECONNRESET;
	if (fd == -ENOTCONN || fd == -ECONNREFUSED || fd == -ECONNRESET || fd == -EPIPE)
		kept_socket_close(&heap->door);
	if (fd < 0) {
		int knock_error = fd;

		fd = call_connect(&heap->address, clock_now(), failure);
		if (fd < 0 && heap->door.fd >= 0)
			return call_fail(failure, knock_error);
	}
	return greeting_begin(heap, fd, failure);
}

/* Connects anew if the connection has gone or is the parent's, and finishes the greeting. After
 * -ETIMEDOUT or -EINTR, the next call goes on waiting where this one stopped. */
static int connection_ensure(struct slub_heap *heap, struct timeout *timeout,
			     struct failure *failure)
{
	int error = 0;

	if (heap->process.connection == CONNECTION_NONE || !kept_socket_is_open(&heap->socket)) {
		error = connection_renew(heap, failure);
		if (error)
			return error;
		timeout_note_request(timeout);
	}
	if (heap->process.connection != CONNECTION_GREETING)
		return 0;
	error = connection_await(heap, timeout, failure);
	if (error)
		return error;
	error = greeting_finish(heap, timeout, failure);
	if (error)
		connection_close(heap);
	return error;
}

/* The path must still work after chdir(). The address stays relative if it would grow too long. */
static void address_make_absolute(struct slub_heap *heap)
{
	const char *given = heap->address.sun_path;
	AUTO_FREE char *directory = *given == '/' ? NULL : getcwd(NULL, 0);
	struct failure ignored;
	char *path;

	if (!directory || asprintf(&path, "%s/%s", directory[1] ? directory : "", given) < 0)
		return;
	if (socket_path_set(&heap->address, path, &ignored))
		heap->long_path = path;
	else
		free(path);
}

int rpc_open(struct slub_heap *heap, const char *path)
{
	FD_GUARDED;
	struct failure failure;
	int error = greeting_begin(heap, call_find(path, &heap->address, clock_now(), &failure),
				   &failure);

	if (error && error != -ECONNRESET)
		return error_copy(error, &failure);
	address_make_absolute(heap);
	return 0;
}

void rpc_close(struct slub_heap *heap)
{
	connection_close(heap);
	kept_socket_close(&heap->door);
}

struct exchange {
	const Slubd__Request *request;
	Slubd__Reply__BodyCase expected;
	bool attaches; /* the request is for an identity */
	struct timeout *timeout;
	Slubd__Reply *reply;
	struct failure failure;
};

static int identity_receive(struct slub_heap *heap, struct exchange *exchange)
{
	FD_GUARDED;
	__attribute__((cleanup(frame_fds_close))) struct frame_fds fds = { .count = 0 };
	struct failure *failure = &exchange->failure;
	int error = connection_receive(heap, &exchange->reply, &fds, exchange->timeout, failure);

	if (error || call_outcome(exchange->reply, exchange->expected, failure))
		return error;
	return identity_adopt(heap, exchange->reply->attached, &fds, failure);
}

static int request_send(struct slub_heap *heap, struct exchange *exchange)
{
	struct heap_process *process = &heap->process;
	struct timeout *timeout = exchange->timeout;

	if (process->connection == CONNECTION_ATTACHING && !exchange->attaches)
		connection_close(heap);

	int error = connection_ensure(heap, timeout, &exchange->failure);

	if (error || process->connection == CONNECTION_ATTACHING)
		return error;
	timeout_note_request(timeout);
	error = call_send(heap->socket.fd, exchange->request, clock_now() + timeout->left,
			  &exchange->failure);
	if (error)
		connection_close(heap);
	else if (exchange->attaches)
		process->connection = CONNECTION_ATTACHING;
	return error;
}

/* Sends the request once. Returns 0 for any reply, also a refusal. */
static int rpc_try(struct slub_heap *heap, struct exchange *exchange)
{
	int error = request_send(heap, exchange);

	if (error)
		return error;
	error = connection_await(heap, exchange->timeout, &exchange->failure);
	if (error && exchange->attaches)
		return error;
	if (!error)
		error = exchange->attaches
				? identity_receive(heap, exchange)
				: connection_receive(heap, &exchange->reply, NULL,
						     exchange->timeout, &exchange->failure);
	heap->process.connection = CONNECTION_READY;
	/* A reply that came late would be taken for the next request's. */
	if (error)
		connection_close(heap);
	return error;
}

static int rpc_pause(const struct slub_heap *heap, struct exchange *exchange, int64_t pause)
{
	int error = timeout_sleep(exchange->timeout, &(uint32_t){ 0 }, 0, pause);

	if (error == -EINTR)
		return fail(&exchange->failure, error, "a signal ended the wait for slubd");
	if (error)
		return fail(&exchange->failure, -ETIMEDOUT,
			    "slubd is not running at %s, and did not come back in time",
			    heap->address.sun_path);
	return 0;
}

static int rpc_persist(struct slub_heap *heap, struct exchange *exchange)
{
	struct failure obstacle = { "" }; /* why the daemon refuses every Hello for now */

	/* A long wait may be behind a crowd, whose tries must leave the daemon some CPU. */
	for (int64_t pause = FIRST_PAUSE;;
	     pause = MIN(2 * pause, MAX(USUAL_PAUSE, exchange->timeout->waited / 4))) {
		int error = rpc_try(heap, exchange);

		if (!error)
			return call_outcome(exchange->reply, exchange->expected,
					    &exchange->failure);
		if (error == -EBUSY)
			obstacle = exchange->failure;
		else if (error != -ETIMEDOUT)
			*obstacle.text = '\0';
		if (error == -EBUSY || error == -ECONNRESET || error == -ECONNREFUSED ||
		    error == -ENOENT)
			error = rpc_pause(heap, exchange, pause);
		if (error == -ETIMEDOUT && *obstacle.text)
			exchange->failure = obstacle;
		if (error)
			return error;
	}
}

static int rpc_take_turn(struct slub_heap *heap, struct exchange *exchange)
{
	struct answers *answers = &heap->process.answers;

	answers_note_request(answers);
	exchange->timeout->silent_since = &answers->silent_since;

	int error = rpc_persist(heap, exchange);

	exchange->timeout->silent_since = NULL;
	answers_note_outcome(answers, exchange->request, error, &exchange->failure);
	return error;
}

int rpc_call(struct slub_heap *heap, const Slubd__Request *request, Slubd__Reply__BodyCase expected,
	     Slubd__Reply **reply, struct timeout *timeout)
{
	struct heap_process *process = &heap->process;
	struct timeout whole = timeout_for_call(heap, 0);
	struct exchange exchange = { .request = request,
				     .expected = expected,
				     .attaches = request->body_case == SLUBD__REQUEST__BODY_ATTACH,
				     .timeout = timeout ?: &whole };

	*reply = NULL;
	if (!exchange.timeout->waits)
		return error_note(-EAGAIN, "the call needs slubd, and may not wait for it");

	uint64_t earlier = load_ordered(&process->answers.requests);
	int error = queue_enter(&process->callers, &process->answers, exchange.timeout);

	if (error)
		return error;
	if (!exchange.attaches || !process->holder)
		error = answers_recall(&process->answers, request, earlier, &exchange.failure)
				?: rpc_take_turn(heap, &exchange);
	queue_leave(&process->callers);
	*reply = exchange.reply;
	return error ? error_copy(error, &exchange.failure) : 0;
}

int rpc_command(struct slub_heap *heap, const Slubd__Request *request, struct timeout *timeout)
{
	AUTO_REPLY Slubd__Reply *reply = NULL;

	return rpc_call(heap, request, SLUBD__REPLY__BODY__NOT_SET, &reply, timeout);
}

int identity_attach(struct slub_heap *heap, struct timeout *timeout)
{
	char command[SHM_COMMAND_SIZE];
	const char *name = load_acquire(&heap->name);

	if (heap->cut_off)
		return heap_check_not_cut_off(heap);
	if (!name) {
		command_get(command);
		name = command;
	}

	const Slubd__Request *request =
		REQUEST(ATTACH, attach, .want_memory = !heap->view.header,
			.uses_rseq = heap->uses_rseq, .command = { strlen(name), (uint8_t *)name });
	AUTO_REPLY Slubd__Reply *reply = NULL;

	return rpc_call(heap, request, SLUBD__REPLY__BODY_ATTACHED, &reply, timeout);
}

int identity_renew(struct slub_heap *heap, unsigned flags)
{
	struct timeout timeout = timeout_for_call(heap, flags);

	if (!timeout.waits && !heap->cut_off)
		return error_note(-EAGAIN, "a forked child must wait once for an identity of its "
					   "own; call slub_self() after the fork");
	return identity_attach(heap, &timeout);
}

slub_owner slub_self(slub_heap *heap)
{
	int error = heap ? identity_ensure(heap, 0) : error_no_heap();

	return error ? zero_with(error) : heap->process.owner;
}
