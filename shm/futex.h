/* Futexes, and event counts, which are futexes that cost no system call unless someone sleeps.
 *
 * Theory: an event count's lowest bit says that there may be a sleeper.
 * Waiting:   A waiter sets the bit, checks its condition again, and sleeps unless the count
 *            changed.
 * Notifying: Whoever has made the condition true then reads the bit. If it is set, it adds 1, which
 *            clears it, and wakes all sleepers, because a single one could be stopped.
 * Crash:     A notifier may die or stop before it wakes anyone, and withdrawing a message notifies
 *            nobody. So no waiter sleeps for longer than EVENT_COUNT_LONGEST_SLEEP at a time. A
 *            waiter's death costs one needless wake-up. */
#pragma once

#include "base/clock.h"
#include "base/macros.h"

#include <stdbool.h>

#define EVENT_COUNT_LONGEST_SLEEP (100 * MILLISECOND)

/* These keep errno. The wait may end early, and returns whether a signal handler ended it. */
bool futex_wait(uint32_t *futex, uint32_t value, int64_t longest);
void futex_wake(uint32_t *futex, int sleepers);

/* Announces a sleeper, and returns the value for futex_wait(). */
static inline uint32_t event_count_prepare(uint32_t *count)
{
	return fetch_or(count, 1) | 1;
}

void event_count_wake(uint32_t *count, uint32_t seen);

ALWAYS_INLINE void event_count_notify(uint32_t *count)
{
	uint32_t seen = load_ordered(count);

	if (unlikely(seen & 1))
		event_count_wake(count, seen);
}
