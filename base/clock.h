/* Reads the clocks. Every time and every duration is an int64_t of nanoseconds. */
#pragma once

#include <stdint.h>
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
