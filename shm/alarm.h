/* Alarms: futexes that cost no system call unless someone sleeps.
 *
 * A sleeper sets the lowest bit, looks again at what it waits for, and sleeps unless the value
 * has changed. Whoever has brought that about then looks at the bit; if it is set, it adds 1 and
 * wakes all, because one could be stopped. It may itself die or stop first, and a message that
 * is withdrawn rings nothing, so no sleep is longer than ALARM_LONGEST_SLEEP. A sleeper's death
 * costs one needless wake-up. */
#pragma once

#include "base/clock.h"
#include "base/macros.h"

#include <stdbool.h>

#define ALARM_LONGEST_SLEEP (100 * MILLISECOND)

/* Returns the value for alarm_sleep(). */
static inline uint32_t alarm_set(uint32_t *alarm)
{
	return fetch_or(alarm, 1) | 1;
}

/* These keep errno. The sleep may end early, and returns whether a signal's handler ended it. */
bool alarm_sleep(uint32_t *alarm, uint32_t set, int64_t longest);
void alarm_wake(uint32_t *alarm, uint32_t seen);

ALWAYS_INLINE void alarm_ring(uint32_t *alarm)
{
	uint32_t seen = load_ordered(alarm);

	if (unlikely(seen & 1))
		alarm_wake(alarm, seen);
}
