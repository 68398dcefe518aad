#include "tests/fault/crash/tracee.h"

#include "tests/support/support.h"

#include <elf.h>
#include <sys/uio.h>
#include <sys/wait.h>

#define BREAKPOINT_MASK ((UINT64_C(1) << 8 * BREAKPOINT_SIZE) - 1)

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
	struct timespec timeout = clock_timespec(runner_patience);

	if (sigtimedwait(&signals, NULL, &timeout) < 0 && errno != EINTR)
		fail_msg("the traced process never got there");
}

void tracer_wake(pid_t tracer)
{
	must(kill(tracer, SIGCHLD));
}

/* x86-64 does this by itself. */
static void breakpoint_pass(pid_t thread)
{
#if defined(__aarch64__)
	siginfo_t signal;

	must(ptrace(PTRACE_GETSIGINFO, thread, NULL, &signal));
	if (signal.si_code != TRAP_BRKPT)
		return;

	struct user_regs_struct registers = tracee_registers(thread);

	registers.pc += BREAKPOINT_SIZE;
	tracee_set_registers(thread, &registers);
#else
	(void)thread;
#endif
}

int tracee_wait(pid_t thread)
{
	int status;

	while (!must(waitpid(thread, &status, __WALL | WNOHANG)))
		tracer_sleep();
	if (!WIFSTOPPED(status))
		fail_msg("the traced thread %d ended with status %#x", thread, status);
	if (WSTOPSIG(status) == SIGTRAP)
		breakpoint_pass(thread);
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
	if (tracee_registers(thread).PROGRAM_COUNTER == address)
		tracee_run(thread, PTRACE_SINGLESTEP);

	uint64_t code = tracee_peek(thread, address);

	tracee_poke(thread, address, (code & ~BREAKPOINT_MASK) | BREAKPOINT_CODE);
	tracee_run(thread, PTRACE_CONT);
	tracee_poke(thread, address, code);

	struct user_regs_struct registers = tracee_registers(thread);

	registers.PROGRAM_COUNTER -= BREAKPOINT_SIZE;
	if (registers.PROGRAM_COUNTER != address)
		return false;
	tracee_set_registers(thread, &registers);
	return true;
}

bool tracee_has_breakpoint(pid_t thread, uintptr_t address)
{
	return (tracee_peek(thread, address) & BREAKPOINT_MASK) == BREAKPOINT_CODE;
}

struct user_regs_struct tracee_registers(pid_t thread)
{
	struct user_regs_struct registers = { 0 };
	struct iovec room = { &registers, sizeof(registers) };

	must(ptrace(PTRACE_GETREGSET, thread, (uintptr_t)NT_PRSTATUS, &room));
	return registers;
}

void tracee_set_registers(pid_t thread, const struct user_regs_struct *registers)
{
	struct iovec contents = { (void *)registers, sizeof(*registers) };

	must(ptrace(PTRACE_SETREGSET, thread, (uintptr_t)NT_PRSTATUS, &contents));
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
