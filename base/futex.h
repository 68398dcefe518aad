/* Futexes, and event counts, which are futexes that cost no system call unless someone sleeps.
 *
 * An event count is armed while its lowest bit is set. A waiter arms it, checks its condition
 * again, and sleeps unless the count has changed. Whoever makes the condition true and then finds
 * the count armed adds 1, which disarms it, and wakes a sleeper. Any value is a valid count.
 * shm/wake.h says how several sleepers share one. */
#pragma once

#include "base/clock.h"
#include "base/macros.h"

#include <stdbool.h>

enum {
	FUTEX_MAX_WAITS = 128,
};

/* These keep errno. The wait may end early, and returns whether a signal handler ended it. The
 * wake returns whether it woke anyone. */
bool futex_wait(uint32_t *futex, uint32_t value, int64_t longest);
bool futex_wake(uint32_t *futex, int sleepers);

struct futex_expectation {
	uint32_t *futex;
	uint32_t value;
};

/* Waits on up to FUTEX_MAX_WAITS futexes, until `deadline` at most. Returns false if the kernel
 * cannot: it is older than Linux 5.16, or a seccomp filter forbids the call. */
bool futex_wait_any(const struct futex_expectation *waits, uint32_t count, int64_t deadline);

/* Returns the value for futex_wait(). */
static inline uint32_t event_count_arm(uint32_t *count)
{
	return fetch_or(count, 1) | 1;
}

ALWAYS_INLINE bool event_count_is_armed(const uint32_t *count)
{
	return load_ordered(count) & 1;
}

/* Returns whether this call disarmed the count, in which case the caller must wake a sleeper. */
static inline bool event_count_disarm(uint32_t *count)
{
	uint32_t seen = load_ordered(count);

	return seen & 1 && compare_swap(count, &seen, seen + 1);
}

/* Wakes one sleeper if the count is armed, and returns whether there was one. */
static inline bool event_count_notify(uint32_t *count)
{
	return event_count_disarm(count) && futex_wake(count, 1);
}
