/* Enters the gateway's sandbox, and prints each way out that is not refused with EPERM. The ways
 * are aimed at this program's own parent process and sockets. */
#include "base/macros.h"
#include "daemon/gateway/sandbox.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/wait.h>

static void say(const char *text)
{
	if (write(STDOUT_FILENO, text, strlen(text)) < 0)
		_exit(EXIT_FAILURE);
}

/* The calls are raw, since the sanitizers wrap those of the C library. */
#define REFUSED(name, ...)                                                   \
	do {                                                                 \
		if (syscall(SYS_##name, __VA_ARGS__) >= 0 || errno != EPERM) \
			say(#name "\n");                                     \
	} while (0)

static void child_run(long parent)
{
	struct sockaddr_in address = { AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };
	socklen_t size = sizeof(address);
	int listener = socket(AF_INET, SOCK_STREAM, 0);
	int fd = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
	long pidfd = syscall(SYS_pidfd_open, parent, 0L);
	struct msghdr message = { 0 };
	char path[32];
	int ends[2];

	snprintf(path, sizeof(path), "/proc/%ld/maps", parent);
	if (bind(listener, (struct sockaddr *)&address, size) || listen(listener, 1) ||
	    getsockname(listener, (struct sockaddr *)&address, &size) || sandbox_enter())
		return;
	REFUSED(openat, AT_FDCWD, path, O_RDONLY);
	REFUSED(openat2, AT_FDCWD, path, NULL, 0L);
	REFUSED(execve, path, NULL, NULL);
	REFUSED(unlinkat, AT_FDCWD, path, 0L);
	REFUSED(socket, AF_UNIX, SOCK_STREAM, 0L);
	REFUSED(socketpair, AF_UNIX, SOCK_DGRAM, 0L, ends);
	REFUSED(connect, fd, &address, size);
	REFUSED(sendto, fd, "", 1L, MSG_FASTOPEN, &address, size);
	REFUSED(sendmsg, fd, &message, MSG_NOSIGNAL);
	REFUSED(recvmsg, fd, &message, 0L);
	REFUSED(shutdown, listener, (long)SHUT_RDWR);
	REFUSED(ptrace, PTRACE_PEEKDATA, parent, NULL, NULL);
	REFUSED(process_vm_readv, parent, NULL, 0L, NULL, 0L, 0L);
	REFUSED(pidfd_getfd, pidfd, 0L, 0L);
	REFUSED(kill, parent, 0L);
	REFUSED(tgkill, parent, parent, 0L);
	REFUSED(fcntl, fd, F_SETOWN, parent);
	REFUSED(ioctl, fd, (long)FIOSETOWN, &parent);
	REFUSED(prlimit64, parent, 0L, NULL, NULL);
	REFUSED(prctl, PR_SET_PDEATHSIG, 0L);
	REFUSED(clone3, NULL, 0L);
	REFUSED(io_uring_setup, 0L, NULL);
	REFUSED(mmap, NULL, 4096L, (long)PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1L, 0L);
	say("done\n");
}

int main(void)
{
	pid_t parent = getpid();

	if (fork() == 0) {
		child_run(parent);
		syscall(SYS_exit_group, 0);
	}
	return wait(NULL) < 0;
}
