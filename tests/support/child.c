#include "tests/support/child.h"

#include "tests/support/command.h"
#include "tests/support/runner.h"
#include "tests/support/system.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>

struct mapping {
	void *address;
	size_t size;
};

static void *pid_as_context(pid_t pid)
{
	return (void *)(intptr_t)pid;
}

static void child_undo(void *context)
{
	pid_t child = (pid_t)(intptr_t)context;

	if (test_has_passed()) {
		child_kill(child);
	} else if (!waitpid(child, NULL, WNOHANG)) {
		kill(child, SIGKILL);
		waitpid(child, NULL, 0);
	}
}

pid_t child_fork(void)
{
	pid_t parent = getpid();

	fflush(NULL);

	pid_t child = must(fork());

	if (child) {
		defer(child_undo, pid_as_context(child));
		return child;
	}
	runner_enter_child();
	must(prctl(PR_SET_PDEATHSIG, SIGKILL));
	if (getppid() != parent)
		_exit(EXIT_FAILURE);
	return 0;
}

pid_t child_start(void (*body)(void *context), void *context)
{
	pid_t child = child_fork();

	if (!child) {
		body(context);
		support_finish();
		_exit(EXIT_SUCCESS);
	}
	return child;
}

void child_run(void (*body)(void *context), void *context)
{
	child_join(child_start(body, context));
}

pid_t child_start_self(bool with_rseq, const char *const *arguments)
{
	return command_start(with_rseq ? ARGS(own_program()) : ARGS(own_program(), "--no-rseq"),
			     arguments, STDOUT_FILENO, STDERR_FILENO);
}

void child_disown(pid_t child)
{
	defer_cancel(child_undo, pid_as_context(child));
}

static int child_reap(pid_t child)
{
	int status;

	do
		wait_until(must(waitpid(child, &status, WNOHANG)) == child);
	while (WIFSTOPPED(status)); /* a traced child reports its stops too */
	child_disown(child);
	return status;
}

int child_wait(pid_t child)
{
	int status = child_reap(child);

	return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

static void assert_success(pid_t child, int status)
{
	if (status > 128)
		fail_msg("child %d died: %s", child, strsignal(status - 128));
	if (status)
		fail_msg("child %d exited with %d", child, status);
}

void child_join(pid_t child)
{
	assert_success(child, child_wait(child));
}

void child_kill(pid_t child)
{
	must(kill(child, SIGKILL));

	int status = child_wait(child);

	if (status != 128 + SIGKILL)
		assert_success(child, status);
}

void child_stop(pid_t child)
{
	siginfo_t event;

	must(kill(child, SIGSTOP));
	must(waitid(P_PID, (id_t)child, &event, WSTOPPED | WEXITED | WNOWAIT));
	if (event.si_code != CLD_STOPPED)
		fail_msg("child %d ended with %d instead of stopping", child, child_wait(child));
}

void child_continue(pid_t child)
{
	must(kill(child, SIGCONT));
}

bool child_has_ended(pid_t child)
{
	siginfo_t event = { 0 };

	must(waitid(P_PID, (id_t)child, &event, WEXITED | WNOHANG | WNOWAIT));
	return event.si_pid == child;
}

void child_idle(void)
{
	for (;;)
		pause();
}

static void shared_undo(void *context)
{
	struct mapping *mapping = context;

	munmap(mapping->address, mapping->size);
	free(mapping);
}

static void *shared_map(int fd, int flags, size_t size)
{
	void *address = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | flags, fd, 0);

	assert_true(address != MAP_FAILED);

	struct mapping *mapping = malloc(sizeof(*mapping));

	assert_non_null(mapping);
	*mapping = (struct mapping){ address, size };
	defer(shared_undo, mapping);
	return address;
}

void *shared_new(size_t size)
{
	return shared_map(-1, MAP_ANONYMOUS, size);
}

void *shared_open(const char *path, size_t size)
{
	AUTO_CLOSE int fd = must(open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600));

	must(ftruncate(fd, (off_t)size));
	return shared_map(fd, 0, size);
}

pid_t janitor_start(void (*undo)(void *context), void *context)
{
	pid_t parent = getpid();
	sigset_t all, before, wanted;

	sigfillset(&all);
	sigprocmask(SIG_SETMASK, &all, &before);
	fflush(NULL);

	pid_t janitor = fork();

	if (janitor) {
		sigprocmask(SIG_SETMASK, &before, NULL);
		return must(janitor);
	}
	runner_enter_child();
	setsid(); /* a test that times out is killed with its process group */
	closefrom(STDERR_FILENO + 1);
	prctl(PR_SET_PDEATHSIG, SIGUSR1);
	sigemptyset(&wanted);
	sigaddset(&wanted, SIGUSR1);
	while (getppid() == parent && sigwaitinfo(&wanted, NULL) < 0)
		continue;
	undo(context);
	_exit(EXIT_SUCCESS);
}

void janitor_finish(pid_t janitor)
{
	kill(janitor, SIGUSR1);
	waitpid(janitor, NULL, 0);
}
