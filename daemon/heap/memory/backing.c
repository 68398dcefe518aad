#include "daemon/heap/memory/backing.h"

#include "base/clock.h"
#include "base/macros.h"
#include "daemon/util/thread.h"
#include "daemon/util/topology.h"

#include <errno.h>
#include <event2/event.h>
#include <liburing.h>
#include <sys/mman.h>

STAILQ_HEAD(task_queue, backing_task);

struct backing {
	bool uses_uring;
	struct wakeup wakeup;

	struct io_uring ring;
	struct event *resubmit;
	uint32_t steps_in_ring;

	bool has_thread;
	bool stopping;
	pthread_t thread;
	pthread_mutex_t mutex;
	pthread_cond_t more;
	struct task_queue waiting;
	struct task_queue finished;
};

void backing_run(struct backing_task *task)
{
	struct node_visit visit = { 0 };

	if (task->visits)
		topology_visit(&visit, task->node);
	for (struct backing_step *step = task->steps; step < task->steps + task->step_count; step++)
		step->result = madvise(task->address, step->length, step->advice) < 0 ? -errno : 0;
	topology_leave(&visit);
}

static void *worker_run(void *context)
{
	struct backing *backing = context;

	pthread_mutex_lock(&backing->mutex);
	while (!backing->stopping) {
		struct backing_task *task = STAILQ_FIRST(&backing->waiting);

		if (!task) {
			pthread_cond_wait(&backing->more, &backing->mutex);
			continue;
		}
		STAILQ_REMOVE_HEAD(&backing->waiting, link);
		pthread_mutex_unlock(&backing->mutex);
		backing_run(task);
		pthread_mutex_lock(&backing->mutex);
		STAILQ_INSERT_TAIL(&backing->finished, task, link);
		wakeup_post(&backing->wakeup);
	}
	pthread_mutex_unlock(&backing->mutex);
	return NULL;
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
			STAILQ_INSERT_TAIL(finished, step->task, link);
	}
}

static void backing_collect(void *context)
{
	struct backing *backing = context;
	struct task_queue finished = STAILQ_HEAD_INITIALIZER(finished);

	if (backing->uses_uring) {
		ring_reap(backing, &finished);
	} else {
		pthread_mutex_lock(&backing->mutex);
		STAILQ_CONCAT(&finished, &backing->finished);
		pthread_mutex_unlock(&backing->mutex);
	}
	for (struct backing_task *task; (task = STAILQ_FIRST(&finished));) {
		STAILQ_REMOVE_HEAD(&finished, link);
		task->done(task);
	}
}

static void ring_flush(int fd, short what, void *context)
{
	struct backing *backing = context;

	(void)fd, (void)what;
	io_uring_submit(&backing->ring);
	/* The kernel was short of memory. */
	if (io_uring_sq_ready(&backing->ring))
		timer_set(backing->resubmit, 10 * MILLISECOND);
}

/* A filter may forbid any one of io_uring's system calls, so only a real operation tells. */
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
	pthread_mutex_init(&backing->mutex, NULL);
	pthread_cond_init(&backing->more, NULL);
	STAILQ_INIT(&backing->waiting);
	STAILQ_INIT(&backing->finished);
	backing->resubmit = evtimer_new(events, ring_flush, backing);

	int error = backing->resubmit
			    ? wakeup_init(&backing->wakeup, events, backing_collect, backing)
			    : -ENOMEM;

	backing->uses_uring = !error && !needs_thread && ring_open(backing);
	if (!error && !backing->uses_uring) {
		error = thread_start(&backing->thread, "slubd-backing", -1, worker_run, backing);
		backing->has_thread = !error;
	}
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

	/* A step that ran later would act on whatever is mapped there by then. */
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
	if (backing->has_thread) {
		pthread_mutex_lock(&backing->mutex);
		backing->stopping = true;
		pthread_cond_signal(&backing->more);
		pthread_mutex_unlock(&backing->mutex);
		pthread_join(backing->thread, NULL);
	}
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
	if (!backing->uses_uring) {
		pthread_mutex_lock(&backing->mutex);
		STAILQ_INSERT_TAIL(&backing->waiting, task, link);
		pthread_cond_signal(&backing->more);
		pthread_mutex_unlock(&backing->mutex);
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
