/* Waiting for another client: a short spin, then sleeps on an alarm. The caller tries, and after
 * each failure calls waiter_check() and waiter_pause(). All zeros is a wait that has not begun. */
#pragma once

#include "client/heap.h"
#include "shm/alarm.h"

struct waiter {
	int64_t began;
	int64_t waited;
	uint32_t *alarm; /* that was set before the last try */
	uint32_t set;
};

/* Returns -EAGAIN for a timeout of 0, and -ETIMEDOUT past another. Else it returns 0, and lowers
 * `*nap` to the time that is left. */
int waiter_check(struct waiter *waiter, int timeout_ms, int64_t *nap);
/* Returns 0 or -EINTR. */
int waiter_pause(struct waiter *waiter, const struct slub_heap *heap, uint32_t *alarm, int64_t nap);

/* Both, for a wait for one thing. */
int waiter_wait(struct waiter *waiter, const struct slub_heap *heap, uint32_t *alarm,
		int timeout_ms);
