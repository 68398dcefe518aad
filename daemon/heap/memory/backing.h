/* Gets pages from the kernel and releases them without blocking the event loop. Every step is a
 * madvise(), which runs through io_uring, or on a worker thread where io_uring cannot be used. */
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

/* The steps of a task run in order. Each runs even if an earlier one failed. */
struct backing_task {
	char *address;
	struct backing_step steps[BACKING_MAX_STEPS];
	uint32_t step_count;
	bool runs_on_node; /* run on a CPU of `node`; only the worker thread can do so */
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
