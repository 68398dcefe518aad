#include "shm/futex.h"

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

void futex_wake(uint32_t *futex, int sleepers)
{
	int saved = errno;

	syscall(SYS_futex, futex, FUTEX_WAKE, sleepers, NULL, NULL, 0);
	errno = saved;
}

void event_count_wake(uint32_t *count, uint32_t seen)
{
	if (compare_swap(count, &seen, seen + 1))
		futex_wake(count, INT32_MAX);
}
