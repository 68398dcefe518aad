#include "tests/crash/tracee.h"

#include "tests/support/support.h"

#include <sys/wait.h>

static sigset_t child_signal(void)
{
	sigset_t signals;

	sigemptyset(&signals);
	sigaddset(&signals, SIGCHLD);
	return signals;
}

void tracing_init(void)
{
	sigset_t signals = child_signal();
	pid_t probe = child_fork();

	if (!probe)
		_exit(ptrace(PTRACE_TRACEME, 0, NULL, NULL) ? EXIT_FAILURE : EXIT_SUCCESS);
	if (child_wait(probe))
		skip_because("this machine forbids ptrace");
	must(sigprocmask(SIG_BLOCK, &signals, NULL));
}

void tracer_sleep(void)
{
	sigset_t signals = child_signal();
	struct timespec patience = clock_timespec(PATIENCE);

	if (sigtimedwait(&signals, NULL, &patience) < 0 && errno != EINTR)
		fail_msg("the traced process never got there");
}

void tracer_wake(pid_t tracer)
{
	must(kill(tracer, SIGCHLD));
}

int tracee_wait(pid_t thread)
{
	int status;

	while (!must(waitpid(thread, &status, __WALL | WNOHANG)))
		tracer_sleep();
	if (!WIFSTOPPED(status))
		fail_msg("the traced thread %d ended with status %#x", thread, status);
	return status;
}

void tracee_run(pid_t thread, enum __ptrace_request how)
{
	must(ptrace(how, thread, NULL, NULL));

	int signal = WSTOPSIG(tracee_wait(thread));

	if (signal != SIGTRAP)
		fail_msg("the traced thread %d got a signal: %s", thread, strsignal(signal));
}

bool tracee_run_to(pid_t thread, uintptr_t address)
{
	if (tracee_registers(thread).rip == address)
		tracee_run(thread, PTRACE_SINGLESTEP);

	uint64_t code = tracee_peek(thread, address);

	tracee_poke(thread, address, (code & ~UINT64_C(0xff)) | BREAKPOINT_BYTE);
	tracee_run(thread, PTRACE_CONT);
	tracee_poke(thread, address, code);

	struct user_regs_struct registers = tracee_registers(thread);

	if (--registers.rip != address)
		return false;
	tracee_set_registers(thread, &registers);
	return true;
}

struct user_regs_struct tracee_registers(pid_t thread)
{
	struct user_regs_struct registers = { 0 };

	must(ptrace(PTRACE_GETREGS, thread, NULL, &registers));
	return registers;
}

void tracee_set_registers(pid_t thread, const struct user_regs_struct *registers)
{
	must(ptrace(PTRACE_SETREGS, thread, NULL, registers));
}

uint64_t tracee_peek(pid_t thread, uintptr_t address)
{
	errno = 0;

	long value = ptrace(PTRACE_PEEKDATA, thread, address, NULL);

	if (errno)
		fail_msg("cannot read %#lx in thread %d: %m", address, thread);
	return (uint64_t)value;
}

void tracee_poke(pid_t thread, uintptr_t address, uint64_t value)
{
	must(ptrace(PTRACE_POKEDATA, thread, address, value));
}
