#include "client/waiter.h"

#include <errno.h>

/* About what going to sleep and being woken costs the two sides. */
#define SPIN (5 * MICROSECOND)

int waiter_check(struct waiter *waiter, int timeout_ms, int64_t *nap)
{
	if (!timeout_ms)
		return -EAGAIN;

	int64_t now = clock_now();

	waiter->began = waiter->began ?: now;
	waiter->waited = now - waiter->began;
	if (timeout_ms < 0)
		return 0;

	int64_t left = timeout_ms * MILLISECOND - waiter->waited;

	if (left <= 0)
		return -ETIMEDOUT;
	*nap = MIN(*nap, left);
	return 0;
}

void waiter_pause(struct waiter *waiter, uint32_t *alarm, int64_t nap)
{
	if (waiter->waited < SPIN)
		return;
	if (waiter->alarm != alarm) {
		waiter->alarm = alarm;
		waiter->set = alarm_set(alarm);
		return;
	}
	alarm_sleep(alarm, waiter->set, nap);
	waiter->alarm = NULL;
}

int waiter_wait(struct waiter *waiter, uint32_t *alarm, int timeout_ms)
{
	int64_t nap = ALARM_LONGEST_SLEEP;
	int error = waiter_check(waiter, timeout_ms, &nap);

	if (!error)
		waiter_pause(waiter, alarm, nap);
	return error;
}
