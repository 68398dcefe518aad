/* SLUB_INHERIT_HOLDS: the fork handlers that give a child its parent's holds.
 *
 * Theory: the child finds what its parent held at the instant of the fork in the private half of
 * the table, and enters that under an identity of its own, before its fork() returns.
 * Invariant: Until then, each of those entries stays in the parent's shared table.
 * Releases:  A thread that ends a hold during a fork clears only the private half. The thread that
 *            forks finishes that once it has heard from the child (alloc/hold-table.c).
 * Death:     For once, the child inherits the mapping that keeps its parent's identity alive
 *            (connection/identity.c). So no reclaim empties the parent's table before the child has
 *            unmapped that, or died.
 * Outcome:   The child sends a byte through a pair of sockets. The parent waits for that, or for
 *            the end of file that means a failed fork or a dead child. It gives up on a stopped
 *            child with shutdown(), so the send fails exactly if the holds may have lapsed. The
 *            child has both ends open, so the parent's death does not make it fail.
 * Failure:   A child without its holds unmaps the objects, and its handle never gets an identity.
 * Threads:   Forks take turns, so that a child inherits only its own sockets. */
#include "base/futex.h"
#include "client/alloc/alloc.h"
#include "client/handle/directory.h"

#include <poll.h>
#include <string.h>
#include <sys/socket.h>

#define CUT_OFF(cause)                                                                       \
	"this forked child did not get its parent's holds, because " cause "; the handle's " \
	"objects are inaccessible, so connect anew"

static pthread_t forker; /* whose turn it is */
static uint32_t turns_ended;
static uint32_t nested_forks; /* by a signal handler that has interrupted the forker */

static void turn_take(void)
{
	for (;;) {
		uint32_t ended = load_ordered(&turns_ended);

		if (compare_swap(&forker, &(pthread_t){ 0 }, pthread_self()))
			return;
		futex_wait(&turns_ended, ended, SECOND);
	}
}

static void turn_end(void)
{
	store_ordered(&forker, 0);
	__atomic_add_fetch(&turns_ended, 1, __ATOMIC_SEQ_CST);
	futex_wake(&turns_ended, INT32_MAX);
}

static void handover_close(struct handover *handover)
{
	kept_socket_close(&handover->parents_end);
	kept_socket_close(&handover->childs_end);
	handover->is_open = false;
	handover->lock_mapping = NULL;
}

static void handover_open(struct slub_heap *heap)
{
	FD_GUARDED;
	struct handover *handover = &heap->handover;
	void *lock_mapping = heap->process.lock_mapping;
	int ends[2];

	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0)
		return;
	*handover = (struct handover){ { .fd = -1 }, { .fd = -1 }, lock_mapping, true };

	int error = kept_socket_set(&handover->parents_end, ends[0]);

	if (kept_socket_set(&handover->childs_end, ends[1]) || error ||
	    (lock_mapping && madvise(lock_mapping, 1, MADV_DOFORK) < 0))
		handover_close(handover);
	else
		__atomic_add_fetch(&heap->process.forks, 1, __ATOMIC_SEQ_CST);
}

static void fork_prepare(void)
{
	int saved = errno;
	struct slub_heap *heap;

	if (!directory_has_inheriting())
		return;
	if (load_ordered(&forker) == pthread_self()) {
		nested_forks++;
		return;
	}
	turn_take();
	for (uint32_t position = 0; (heap = directory_borrow_next(&position));)
		handover_open(heap);
	errno = saved;
}

static void child_await(const struct slub_heap *heap)
{
	struct pollfd socket = { .fd = heap->handover.parents_end.fd, .events = POLLIN };
	struct timeout timeout = timeout_for_child(heap);
	struct slice slice;
	struct timespec length;

	do {
		slice = slice_begin(&timeout, INT64_MAX);
		length = clock_timespec(slice.length);
	} while (slice_end(&timeout, slice, ppoll(&socket, 1, &length, NULL) <= 0));
	shutdown(socket.fd, SHUT_RD);
}

static void handover_end_in_parent(struct slub_heap *heap)
{
	FD_GUARDED;

	if (heap->process.lock_mapping)
		madvise(heap->process.lock_mapping, 1, MADV_DONTFORK);
	handover_close(&heap->handover);
	__atomic_add_fetch(&heap->process.forks, 1, __ATOMIC_SEQ_CST);
}

static void parent_finish(struct slub_heap *heap)
{
	if (!heap->handover.is_open)
		return;
	kept_socket_close(&heap->handover.childs_end);
	child_await(heap);
	handover_end_in_parent(heap);
	for (uint32_t at = 0; at < hold_entries(load_ordered(&heap->hold_levels)); at++) {
		uint64_t key = hold_table_resume(heap, &heap->holds[at]);

		if (key)
			hold_drop(heap, key, &heap->holds[at]);
	}
}

static void fork_finish_in_parent(void)
{
	int saved = errno;
	struct slub_heap *heap;
	int cancel_state;

	if (load_ordered(&forker) != pthread_self())
		return;
	if (nested_forks) {
		nested_forks--;
		return;
	}
	pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
	for (uint32_t position = 0; (heap = directory_next_borrowed(&position));) {
		parent_finish(heap);
		if (!directory_give_back(heap))
			slub_disconnect(heap);
	}
	turn_end();
	pthread_setcancelstate(cancel_state, NULL);
	errno = saved;
}

/* The range stays reserved, so that no later mapping shows through an inherited pointer. The heap
 * seems empty from now on, so that no call finds an object and reads it. */
static void heap_cut_off(struct slub_heap *heap, const char *sentence)
{
	static struct shm_limits nothing;

	if (heap->process.lock_mapping) {
		store_release(&heap_client(heap)->disconnected, 1);
		munmap(heap->process.lock_mapping, 1);
	}
	rpc_close(heap);
	memset(&heap->process, 0, sizeof(heap->process));
	holds_clear(heap);
	heap->view.limits = &nothing;
	heap->cut_off = sentence;
	heap->is_read_only = true;
	heap->is_checked = false;
	if (mmap(heap->view.base, view_span(&heap->view), PROT_NONE,
		 MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED, -1, 0) == MAP_FAILED)
		mprotect(heap->view.base, view_span(&heap->view), PROT_NONE);
}

/* Returns why the child does not have the holds, or NULL. It gets them with its identity. */
static const char *child_inherit(struct slub_heap *heap, bool is_awaited)
{
	struct handover *handover = &heap->handover;
	bool holds = holds_count(heap) || channels_need_keeping(heap);
	const char *failure = NULL;

	if (!handover->is_open)
		return holds ? CUT_OFF("the parent had no descriptors to spare") : NULL;
	/* A parent without an identity held nothing, whatever its own parent left in the table. */
	holds = holds && handover->lock_mapping;
	if (holds && (!is_awaited || identity_ensure(heap, 0)))
		failure = CUT_OFF("slubd did not admit it within the handle's timeout");
	if (handover->lock_mapping)
		munmap(handover->lock_mapping, 1);
	if (holds && !failure && send(handover->childs_end.fd, "", 1, MSG_NOSIGNAL) != 1)
		failure = CUT_OFF("it was stopped for longer than the handle's timeout");
	handover_close(handover);
	return failure;
}

static void fork_finish_in_child(void)
{
	bool is_awaited = forker == pthread_self() && !nested_forks;
	int saved = errno;
	struct slub_heap *heap;
	int cancel_state;

	if (!directory_has_inheriting())
		return;
	pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
	/* Another thread may have connected since the fork began. */
	for (uint32_t position = 0; directory_borrow_next(&position);)
		;
	for (uint32_t position = 0; (heap = directory_next_borrowed(&position));) {
		const char *failure = child_inherit(heap, is_awaited);

		if (failure)
			heap_cut_off(heap, failure);
		if (!directory_give_back(heap))
			slub_disconnect(heap);
	}
	nested_forks = 0;
	forker = 0;
	pthread_setcancelstate(cancel_state, NULL);
	errno = saved;
}

/* Child handlers run in the order of their registration. This one needs those of descriptor.c and
 * of malloc() before it, and a replacement for malloc() may register its own at its first call. */
__attribute__((constructor(FORK_WATCH_PRIORITY + 1))) static void fork_watch(void)
{
	void *volatile first = malloc(1);

	free(first);
	pthread_atfork(fork_prepare, fork_finish_in_parent, fork_finish_in_child);
}
