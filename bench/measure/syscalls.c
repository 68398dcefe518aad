/* Counts, with ptrace, every system call of a client while it repeats a warm pair. */
#include "bench/measure/measure.h"

#include <signal.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/wait.h>

enum {
	WARM_UP_PAIRS = 100,
	COUNTED_PAIRS = 10000,
	MARKER =
		SYS_getppid, /* opens and closes the count, which also proves that calls are seen */
	SYSCALL_STOP = SIGTRAP | 0x80,
};

static void pairs_run(slub_heap *heap, size_t size, unsigned count)
{
	while (count--)
		object_free(heap, object_new(heap, size));
}

static _Noreturn void tracee_run(const struct daemon *daemon, size_t size)
{
	slub_heap *heap = daemon_connect(daemon);

	cpus_pin(0);
	if (ptrace(PTRACE_TRACEME, 0, NULL, NULL) < 0)
		err(EXIT_FAILURE, "cannot count system calls without ptrace");
	raise(SIGSTOP);
	pairs_run(heap, size, WARM_UP_PAIRS);
	syscall(MARKER);
	pairs_run(heap, size, COUNTED_PAIRS);
	syscall(MARKER);
	_exit(EXIT_SUCCESS);
}

static void tracee_expect_stop(pid_t pid, int signal)
{
	int status;

	if (waitpid(pid, &status, 0) < 0 || !WIFSTOPPED(status) || WSTOPSIG(status) != signal)
		errx(EXIT_FAILURE, "the traced client ended early");
}

static uint64_t tracee_next_call(pid_t pid)
{
	struct __ptrace_syscall_info info;

	do {
		if (ptrace(PTRACE_SYSCALL, pid, NULL, NULL) < 0)
			err(EXIT_FAILURE, "cannot resume the traced client");
		tracee_expect_stop(pid, SYSCALL_STOP);
		if (ptrace(PTRACE_GET_SYSCALL_INFO, pid, sizeof(info), &info) < 0)
			err(EXIT_FAILURE, "cannot read the traced client's system call");
	} while (info.op != PTRACE_SYSCALL_INFO_ENTRY);
	return info.entry.nr;
}

static unsigned syscalls_count(const struct daemon *daemon, size_t size)
{
	unsigned count = 0;
	pid_t pid = process_fork();

	if (pid == 0)
		tracee_run(daemon, size);
	tracee_expect_stop(pid, SIGSTOP);
	if (ptrace(PTRACE_SETOPTIONS, pid, NULL, PTRACE_O_TRACESYSGOOD) < 0)
		err(EXIT_FAILURE, "cannot trace the client");
	while (tracee_next_call(pid) != MARKER)
		continue;
	while (tracee_next_call(pid) != MARKER)
		count++;
	process_kill(pid);
	return count;
}

void measure_syscalls(void)
{
	struct daemon daemon = { .size = "4G" };

	daemon_start(&daemon);
	result_print("syscalls", "64 B", "system calls", syscalls_count(&daemon, OBJECT_SIZE));
	result_print("syscalls", "6 MiB", "system calls", syscalls_count(&daemon, 6 * MIB));
	daemon_kill(&daemon);
}
