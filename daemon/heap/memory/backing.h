/* Getting pages from the kernel and giving them back, without blocking the event loop: through
 * io_uring, or through a thread where that is forbidden. Every step is a madvise(). */
#pragma once

#include "daemon/heap/store/metadata.h"
#include "daemon/util/worker.h"

struct backing;
struct event_base;

enum {
	BACKING_MAX_STEPS = 3,
	BACKING_MAX_TASKS = 32, /* outstanding at once */
};

struct backing_step {
	struct backing_task *task;
	uint32_t length;
	int advice;
	int result; /* 0 or a negative errno */
};

/* The steps run in order, each whatever became of those before. */
struct backing_task {
	char *address;
	struct backing_step steps[BACKING_MAX_STEPS];
	uint32_t step_count;
	bool visits; /* it runs on a CPU of `node`, which takes the thread */
	uint32_t node;
	void (*done)(void *task);

	uint32_t steps_left; /* in the ring */
	struct task work;
};

int backing_new(struct backing **backingp, struct event_base *events, bool needs_thread);
/* Accepts NULL. Waits for the tasks that have started, and calls no `done`. */
void backing_free(struct backing *backing);

bool backing_uses_uring(const struct backing *backing);

/* `done` is called from the event loop. */
void backing_submit(struct backing *backing, struct backing_task *task);
/* Runs the steps of a `struct backing_task` in this thread, and does not call `done`. */
void backing_run(void *task);
