#include "shm/alarm.h"

#include <errno.h>
#include <linux/futex.h>
#include <sys/syscall.h>

bool alarm_sleep(uint32_t *alarm, uint32_t set, int64_t longest)
{
	struct timespec timeout = clock_timespec(MIN(longest, ALARM_LONGEST_SLEEP));
	int saved = errno;
	bool interrupted =
		syscall(SYS_futex, alarm, FUTEX_WAIT, set, &timeout, NULL, 0) < 0 && errno == EINTR;

	errno = saved;
	return interrupted;
}

void alarm_wake(uint32_t *alarm, uint32_t seen)
{
	int saved = errno;

	if (compare_swap(alarm, &seen, seen + 1))
		syscall(SYS_futex, alarm, FUTEX_WAKE, INT32_MAX, NULL, NULL, 0);
	errno = saved;
}
