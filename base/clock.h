/* Reads the clocks. Every time and every duration is an int64_t of nanoseconds. */
#pragma once

#include <stdint.h>
#include <sys/param.h>
#include <sys/time.h>
#include <time.h>

#define MICROSECOND INT64_C(1000)
#define MILLISECOND INT64_C(1000000)
#define SECOND INT64_C(1000000000)

static inline int64_t clock_read(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return now.tv_sec * SECOND + now.tv_nsec;
}

static inline int64_t clock_now(void)
{
	return clock_read(CLOCK_MONOTONIC);
}

static inline struct timespec clock_timespec(int64_t time)
{
	return (struct timespec){ time / SECOND, time % SECOND };
}

static inline struct timeval clock_timeval(int64_t time)
{
	return (struct timeval){ time / SECOND, time % SECOND / MICROSECOND };
}

/* An allowance of time that refills at a fixed rate. Its user subtracts from `left`. */
struct budget {
	int64_t left;
	int64_t refilled_at;
};

/* Adds one part in `share` of the time that has passed, up to `cap`. Returns what is left. */
static inline int64_t budget_refill(struct budget *budget, int64_t share, int64_t cap)
{
	int64_t now = clock_now();

	budget->left = MIN(budget->left + (now - budget->refilled_at) / share, cap);
	budget->refilled_at = now;
	return budget->left;
}
