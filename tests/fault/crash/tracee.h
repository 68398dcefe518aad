/* ptrace on x86-64 and aarch64: waiting for a traced thread, stepping it, and running it to a
 * breakpoint. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/ptrace.h>
#include <sys/rseq.h>
#include <sys/types.h>
#include <sys/user.h>

#if defined(__x86_64__)
#define BREAKPOINT_BYTE 0xcc
#define BREAKPOINT_CODE BREAKPOINT_BYTE
#define BREAKPOINT_SIZE 1
#define BREAKPOINT_TEXT "int3"
#define PROGRAM_COUNTER rip
#else
#define BREAKPOINT_CODE 0xd4200000
#define BREAKPOINT_SIZE 4
#define BREAKPOINT_TEXT "brk #0"
#define PROGRAM_COUNTER pc
#endif

/* In the tracee: stops it with a SIGTRAP. */
#define tracee_pause() __asm__ volatile(BREAKPOINT_TEXT ::: "memory")

/* In the tracee: makes a call between two pauses. */
#define PAUSED(call)                               \
	({                                         \
		tracee_pause();                    \
		__typeof__(call) result_ = (call); \
		tracee_pause();                    \
		result_;                           \
	})

/* First in each test, which it skips if ptrace is forbidden. */
void tracing_init(void);

/* Waits for any child to stop or end, or for tracer_wake(). Fails after runner_patience. */
void tracer_sleep(void);
void tracer_wake(pid_t tracer);

/* Returns the status of the thread's next stop, and fails if it ends instead. A thread that has met
 * a breakpoint is left just after it. */
int tracee_wait(pid_t thread);

/* `how` is PTRACE_CONT or PTRACE_SINGLESTEP. Fails unless the next stop is a SIGTRAP. */
void tracee_run(pid_t thread, enum __ptrace_request how);

/* Runs a single-threaded tracee to just before `address`. False if it pauses first. */
bool tracee_run_to(pid_t thread, uintptr_t address);

bool tracee_has_breakpoint(pid_t thread, uintptr_t address);

struct user_regs_struct tracee_registers(pid_t thread);
void tracee_set_registers(pid_t thread, const struct user_regs_struct *registers);
uint64_t tracee_peek(pid_t thread, uintptr_t address);
void tracee_poke(pid_t thread, uintptr_t address, uint64_t value);

/* Where a thread tells the kernel which sequence it is in. The tracer's address is also its fork's.
 * While that holds 0, a step does not abort the sequence. */
static inline uintptr_t active_sequence_address(void)
{
	return (uintptr_t)((char *)__builtin_thread_pointer() + __rseq_offset) +
	       offsetof(struct rseq, rseq_cs);
}
