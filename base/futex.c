#include "base/futex.h"

#include <errno.h>
#include <linux/futex.h>
#include <sys/syscall.h>

bool futex_wait(uint32_t *futex, uint32_t value, int64_t longest)
{
	struct timespec timeout = clock_timespec(longest);
	int saved = errno;
	bool interrupted = syscall(SYS_futex, futex, FUTEX_WAIT, value, &timeout, NULL, 0) < 0 &&
			   errno == EINTR;

	errno = saved;
	return interrupted;
}

bool futex_wake(uint32_t *futex, int sleepers)
{
	int saved = errno;
	bool woke = syscall(SYS_futex, futex, FUTEX_WAKE, sleepers, NULL, NULL, 0) > 0;

	errno = saved;
	return woke;
}

bool futex_wait_any(const struct futex_expectation *waits, uint32_t count, int64_t deadline)
{
#if defined(SYS_futex_waitv) && defined(FUTEX_32)
	struct futex_waitv vector[FUTEX_MAX_WAITS];
	struct timespec timeout = clock_timespec(deadline);

	for (uint32_t at = 0; at < count; at++)
		vector[at] = (struct futex_waitv){ .val = waits[at].value,
						   .uaddr = (uintptr_t)waits[at].futex,
						   .flags = FUTEX_32 };
	return syscall(SYS_futex_waitv, vector, count, 0, &timeout, CLOCK_MONOTONIC) >= 0 ||
	       errno == EAGAIN || errno == ETIMEDOUT || errno == EINTR;
#else
	(void)waits, (void)count, (void)deadline;
	return false;
#endif
}
