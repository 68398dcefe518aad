#include "daemon/heap/memory/backing.h"

#include "base/clock.h"
#include "base/macros.h"
#include "daemon/util/topology.h"

#include <errno.h>
#include <event2/event.h>
#include <liburing.h>
#include <sys/mman.h>

struct backing {
	bool uses_uring;
	struct io_uring ring;
	struct wakeup wakeup;
	struct event *resubmit;
	uint32_t steps_in_ring;
	struct worker worker; /* runs the tasks when io_uring is not used */
};

void backing_run(void *context)
{
	struct backing_task *task = context;
	struct saved_affinity affinity = { 0 };

	if (task->runs_on_node)
		topology_move_thread(&affinity, task->node);
	for (struct backing_step *step = task->steps; step < task->steps + task->step_count; step++)
		step->result = madvise(task->address, step->length, step->advice) < 0 ? -errno : 0;
	topology_restore_thread(&affinity);
}

static void ring_reap(struct backing *backing, struct task_queue *finished)
{
	struct io_uring_cqe *completion;

	while (io_uring_peek_cqe(&backing->ring, &completion) == 0) {
		struct backing_step *step = io_uring_cqe_get_data(completion);

		step->result = completion->res;
		io_uring_cqe_seen(&backing->ring, completion);
		backing->steps_in_ring--;
		if (!--step->task->steps_left)
			STAILQ_INSERT_TAIL(finished, &step->task->work, link);
	}
}

static void ring_collect(void *context)
{
	struct task_queue finished = STAILQ_HEAD_INITIALIZER(finished);

	ring_reap(context, &finished);
	for (struct task *task; (task = STAILQ_FIRST(&finished));) {
		STAILQ_REMOVE_HEAD(&finished, link);
		task->done(task->context);
	}
}

static void ring_flush(int fd, short what, void *context)
{
	struct backing *backing = context;

	(void)fd, (void)what;
	io_uring_submit(&backing->ring);
	/* Entries stay in the queue when the kernel is short of memory, so try again soon. */
	if (io_uring_sq_ready(&backing->ring))
		timer_set(backing->resubmit, 10 * MILLISECOND);
}

/* A seccomp filter may forbid any one of io_uring's system calls, so this tries a real
 * operation. */
static bool ring_open(struct backing *backing)
{
	struct io_uring *ring = &backing->ring;
	struct io_uring_cqe *completion;

	if (io_uring_queue_init(BACKING_MAX_TASKS * BACKING_MAX_STEPS, ring, 0) < 0)
		return false;
	io_uring_prep_madvise(io_uring_get_sqe(ring), NULL, 0, MADV_NORMAL);
	if (io_uring_submit(ring) == 1 && io_uring_wait_cqe(ring, &completion) == 0 &&
	    completion->res == 0 && io_uring_register_eventfd(ring, backing->wakeup.fd) == 0) {
		io_uring_cqe_seen(ring, completion);
		return true;
	}
	io_uring_queue_exit(ring);
	return false;
}

int backing_new(struct backing **backingp, struct event_base *events, bool needs_thread)
{
	struct backing *backing = calloc(1, sizeof(*backing));

	if (!backing)
		return -ENOMEM;
	backing->resubmit = evtimer_new(events, ring_flush, backing);

	int error = backing->resubmit ? wakeup_init(&backing->wakeup, events, ring_collect, backing)
				      : -ENOMEM;

	backing->uses_uring = !error && !needs_thread && ring_open(backing);
	if (!error && !backing->uses_uring)
		error = worker_init(&backing->worker, events, "slubd-backing");
	if (error) {
		backing_free(backing);
		return error;
	}
	*backingp = backing;
	return 0;
}

static void ring_close(struct backing *backing)
{
	struct task_queue finished = STAILQ_HEAD_INITIALIZER(finished);

	/* Wait for all steps, because a late one would act on whatever is mapped there by then. */
	while (backing->steps_in_ring) {
		int result = io_uring_submit_and_wait(&backing->ring, 1);

		if (result < 0 && result != -EINTR)
			break;
		ring_reap(backing, &finished);
	}
	io_uring_queue_exit(&backing->ring);
}

void backing_free(struct backing *backing)
{
	if (!backing)
		return;
	if (backing->uses_uring)
		ring_close(backing);
	worker_deinit(&backing->worker);
	timer_free(backing->resubmit);
	wakeup_deinit(&backing->wakeup);
	free(backing);
}

bool backing_uses_uring(const struct backing *backing)
{
	return backing->uses_uring;
}

void backing_submit(struct backing *backing, struct backing_task *task)
{
	task->work = (struct task){ .run = backing_run, .done = task->done, .context = task };
	if (!backing->uses_uring) {
		worker_submit(&backing->worker, &task->work);
		return;
	}
	for (uint32_t at = 0; at < task->step_count; at++) {
		struct io_uring_sqe *entry = io_uring_get_sqe(&backing->ring);
		struct backing_step *step = &task->steps[at];

		step->task = task;
		io_uring_prep_madvise(entry, task->address, step->length, step->advice);
		io_uring_sqe_set_data(entry, step);
		if (at + 1 < task->step_count)
			io_uring_sqe_set_flags(entry, IOSQE_IO_HARDLINK);
	}
	task->steps_left = task->step_count;
	backing->steps_in_ring += task->step_count;
	ring_flush(-1, 0, backing);
}
