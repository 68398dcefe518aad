/* Jobs: the queues in which requests wait, and what becomes of each after a sweep. */
#pragma once

#include "daemon/heap/heap.h"

TAILQ_HEAD(heap_job_queue, heap_job);

struct jobs {
	struct event *start;
	struct event *heartbeat;
	struct heap_job_queue fresh;
	struct heap_job_queue backing;	  /* growth that waits for pages */
	struct heap_job_queue next_sweep; /* each needs a sweep that begins after it came */
	struct heap_job_queue this_sweep;
	struct heap_job_queue quarantine; /* each joins every sweep until one has ended */
	struct heap_job_queue releasing;  /* shrinks that wait for the kernel */
};

int jobs_init(struct heap *heap);
void jobs_deinit(struct jobs *jobs);

void job_move(struct heap_job *job, struct heap_job_queue *queue);
void job_finish(struct heap_job *job, int error);
/* `queue` is one whose jobs join the next sweep. */
void job_await(struct heap *heap, struct heap_job *job, struct heap_job_queue *queue);
void job_await_sweep(struct heap *heap, struct heap_job *job);

/* Moves each job of `this_sweep` on. */
void jobs_swept(struct heap *heap);
/* The `progressed` of the arenas. */
struct arena;
void jobs_progressed(void *context, struct arena *failed);
