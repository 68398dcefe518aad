#include "bench/support/daemon.h"

#include "bench/support/scratch.h"

#include <err.h>
#include <errno.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/wait.h>

#define PATIENCE (30 * SECOND)

static _Noreturn void daemon_failed_to_start(int log_fd)
{
	char log[4096];
	ssize_t length = pread(log_fd, log, sizeof(log), 0);

	errx(EXIT_FAILURE, "slubd did not start: %s\n%.*s", slub_last_error(), (int)MAX(length, 0),
	     log);
}

int64_t daemon_start(struct daemon *daemon)
{
	AUTO_CLOSE int log_fd = memfd_create("log", MFD_CLOEXEC);

	if (log_fd < 0)
		err(EXIT_FAILURE, "cannot make a log for slubd");
	if (!daemon->socket[0])
		snprintf(daemon->socket, sizeof(daemon->socket), "%s/control", scratch_new(NULL));

	const char *program = getenv("BENCH_SLUBD") ?: BENCH_SLUBD;
	const char *argv[9] = { program, "--socket", daemon->socket, "--size", daemon->size };
	const char **next = argv + 5;

	if (daemon->option)
		*next++ = daemon->option;
	if (daemon->backing_dir) {
		*next++ = "--backing-dir";
		*next = daemon->backing_dir;
	}

	int64_t start = clock_now();
	slub_heap *heap;

	daemon->pid = process_spawn(argv, log_fd);
	while (!(heap = slub_connect(daemon->socket, 0))) {
		if (waitpid(daemon->pid, NULL, WNOHANG) > 0 || clock_now() - start > PATIENCE)
			daemon_failed_to_start(log_fd);
		sleep_for(200 * MICROSECOND);
	}
	int64_t elapsed = clock_now() - start;
	slub_disconnect(heap);
	return elapsed;
}

void daemon_kill(struct daemon *daemon)
{
	process_expect_alive(daemon->pid, "slubd");
	process_kill(daemon->pid);
}

slub_heap *daemon_connect(const struct daemon *daemon)
{
	slub_heap *heap = slub_connect(daemon->socket, 0);

	if (!heap)
		library_failed("slub_connect");
	return heap;
}

void daemon_control(const struct daemon *daemon, const char *command)
{
	const char *argv[] = { BENCH_SLUBCTL, "--socket", daemon->socket, command, NULL };
	char name[64];

	snprintf(name, sizeof(name), "slubctl %s", command);
	process_wait(process_spawn(argv, STDERR_FILENO), name);
}

int64_t daemon_cpu_time(const struct daemon *daemon)
{
	clockid_t clock;

	errno = clock_getcpuclockid(daemon->pid, &clock);
	if (errno)
		err(EXIT_FAILURE, "cannot read slubd's CPU time");
	return clock_read(clock);
}

void daemon_settle(const struct daemon *daemon)
{
	const int64_t window = 50 * MILLISECOND, deadline = clock_now() + PATIENCE;
	int64_t before;

	do {
		if (clock_now() > deadline)
			errx(EXIT_FAILURE, "slubd stays busy although its clients are idle");
		before = daemon_cpu_time(daemon);
		sleep_for(window);
	} while (daemon_cpu_time(daemon) - before > window / 50);
}

void library_failed(const char *call)
{
	errx(EXIT_FAILURE, "%s: %s", call, slub_last_error());
}
