/* The daemon's side of the doorbell (shm/doorbell.h). A thread sleeps on the futex and wakes the
 * event loop, which reads the wishes. */
#pragma once

#include "daemon/util/thread.h"

#include <stdbool.h>

struct heap;

struct bell {
	struct wakeup wakeup;
	pthread_t thread;
	bool has_thread;
	bool stopping;
};

int bell_init(struct heap *heap);
void bell_deinit(struct heap *heap);

/* Serves the wishes of every cache, also those for which nobody lived to ring. */
void bell_serve_all(struct heap *heap);
