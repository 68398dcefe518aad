/* The threads that wait for a handle's connection, and what the answers to one thread tell those
 * behind it. client/connection/queue.c has the operations. */
#pragma once

#include "base/failure.h"

#include <pthread.h>
#include <stdbool.h>
#include <sys/queue.h>

enum {
	KEPT_REFUSALS = 64,
};

/* What decides whether a cache can grow. It has no padding, so that it can be compared as bytes. */
struct growth_key {
	uint64_t size;
	uint64_t align;
	uint32_t cache;
	uint32_t serial;
	uint32_t arena;
	uint32_t this_arena;
};

struct refusal {
	struct growth_key key;
	uint64_t request; /* the number of the one that was refused */
	int error;
	struct failure failure;
};

/* A fair lock whose waits have timeouts. A free one is all zeros. */
struct queue {
	pthread_mutex_t mutex; /* for the rest, and never held during a wait */
	TAILQ_HEAD(, queue_place) places;
	uint32_t length;
	bool is_taken;
	int cancel_state; /* of the thread whose turn it is */
};

/* Only the thread whose turn it is on the connection writes these. */
struct answers {
	int64_t silent_since; /* 0 unless the daemon owes an answer */
	uint64_t requests;    /* how many have been begun, which numbers them from 1 */
	struct refusal refusals[KEPT_REFUSALS];
};
