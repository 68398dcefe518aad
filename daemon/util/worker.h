/* A worker is one thread that runs tasks for the event loop, in the order of their submission.
 *
 * A task belongs to the worker from worker_submit() until its `done` is called. Meanwhile the loop
 * must not touch what `run` uses. The worker's mutex orders both handovers. */
#pragma once

#include "daemon/util/thread.h"

#include <stdbool.h>
#include <sys/queue.h>

struct task {
	void (*run)(void *context);  /* on the worker's thread */
	void (*done)(void *context); /* afterwards, on the event loop */
	void *context;
	STAILQ_ENTRY(task) link;
};

STAILQ_HEAD(task_queue, task);

/* worker_deinit() accepts a zeroed worker. */
struct worker {
	const char *name;
	struct wakeup wakeup;
	pthread_t thread;
	bool has_thread;
	pthread_mutex_t mutex; /* protects the members below */
	pthread_cond_t changed;
	struct task_queue waiting;
	struct task_queue finished;
	bool stopping;
};

int worker_init(struct worker *worker, struct event_base *events, const char *name);
/* Waits for the task that is running. The others are not run, and no `done` is called. */
void worker_deinit(struct worker *worker);

/* The first task starts the thread. If no thread can be created, the task runs within this call,
 * because a slow daemon is better than one that stops. `done` is still called later. */
void worker_submit(struct worker *worker, struct task *task);
