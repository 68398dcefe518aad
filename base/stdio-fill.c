#include "base/stdio-fill.h"

#include <fcntl.h>
#include <unistd.h>

unsigned stdio_fill(void)
{
	unsigned filled = 0;

	for (int number = STDIN_FILENO; number <= STDERR_FILENO; number++) {
		/* Every process can open its root in this way, even in an empty chroot. */
		int fd = fcntl(number, F_GETFD) < 0 ? open("/", O_PATH | O_CLOEXEC) : -1;

		if (fd > STDERR_FILENO)
			close(fd);
		else if (fd >= 0)
			filled |= 1U << fd;
	}
	return filled;
}

void stdio_unfill(unsigned filled)
{
	for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++) {
		int flags = filled & 1U << fd ? fcntl(fd, F_GETFL) : -1;

		if (flags >= 0 && flags & O_PATH)
			close(fd);
	}
}
