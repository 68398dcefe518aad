#include "bench/support/process.h"

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>

static size_t cpus[BENCH_CPUS];
static cpu_set_t claimed;

pid_t process_fork(void)
{
	pid_t parent = getpid();

	fflush(stdout);
	pid_t pid = fork();
	if (pid < 0)
		err(EXIT_FAILURE, "cannot fork");
	if (pid == 0 && (prctl(PR_SET_PDEATHSIG, SIGKILL) < 0 || getppid() != parent))
		_exit(EXIT_FAILURE);
	return pid;
}

pid_t process_spawn(const char *const argv[], int error_fd)
{
	pid_t pid = process_fork();

	if (pid > 0)
		return pid;
	int null_fd = open("/dev/null", O_WRONLY | O_CLOEXEC);
	if (null_fd >= 0 && dup2(null_fd, STDOUT_FILENO) >= 0 && dup2(error_fd, STDERR_FILENO) >= 0)
		execv(argv[0], (char *const *)argv);
	err(EXIT_FAILURE, "cannot run %s", argv[0]);
}

static _Noreturn void process_report_end(int status, const char *name)
{
	if (WIFSIGNALED(status))
		errx(EXIT_FAILURE, "%s died: %s", name, strsignal(WTERMSIG(status)));
	errx(EXIT_FAILURE, "%s exited with status %d", name, WEXITSTATUS(status));
}

void process_wait(pid_t pid, const char *name)
{
	int status;

	if (waitpid(pid, &status, 0) < 0)
		err(EXIT_FAILURE, "cannot wait for %s", name);
	if (status != 0)
		process_report_end(status, name);
}

void process_expect_alive(pid_t pid, const char *name)
{
	int status;

	if (waitpid(pid, &status, WNOHANG) > 0)
		process_report_end(status, name);
}

void process_kill(pid_t pid)
{
	kill(pid, SIGKILL);
	waitpid(pid, NULL, 0);
}

void cpus_claim(void)
{
	cpu_set_t allowed;
	unsigned count = 0;

	if (sched_getaffinity(0, sizeof(allowed), &allowed) < 0)
		err(EXIT_FAILURE, "cannot read the CPU affinity");
	CPU_ZERO(&claimed);
	for (size_t cpu = 0; cpu < CPU_SETSIZE && count < BENCH_CPUS; cpu++) {
		if (CPU_ISSET(cpu, &allowed)) {
			CPU_SET(cpu, &claimed);
			cpus[count++] = cpu;
		}
	}
	if (count < BENCH_CPUS)
		errx(EXIT_FAILURE, "the benchmark needs %u CPUs, but may use only %u", BENCH_CPUS,
		     count);
	if (sched_setaffinity(0, sizeof(claimed), &claimed) < 0)
		err(EXIT_FAILURE, "cannot set the CPU affinity");
}

void cpus_pin(unsigned index)
{
	/* The second CPU comes first, since the first tends to get the interrupts. */
	size_t cpu = cpus[(index + 1) % BENCH_CPUS];
	cpu_set_t set;

	CPU_ZERO(&set);
	CPU_SET(cpu, &set);
	if (sched_setaffinity(0, sizeof(set), &set) < 0)
		err(EXIT_FAILURE, "cannot move to CPU %zu", cpu);
}

void cpus_unpin(void)
{
	if (sched_setaffinity(0, sizeof(claimed), &claimed) < 0)
		err(EXIT_FAILURE, "cannot set the CPU affinity");
}

void *pages_new(size_t size, int sharing)
{
	void *pages = mmap(NULL, size, PROT_READ | PROT_WRITE,
			   sharing | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);

	if (pages == MAP_FAILED)
		err(EXIT_FAILURE, "cannot map %zu bytes", size);
	return pages;
}

void sleep_until(int64_t time)
{
	struct timespec until = clock_timespec(time);

	while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL) == EINTR)
		continue;
}

void sleep_for(int64_t time)
{
	sleep_until(clock_now() + time);
}
