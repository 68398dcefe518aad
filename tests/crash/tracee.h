/* ptrace on x86-64: waiting for a traced thread, stepping it, and running it to a breakpoint. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/ptrace.h>
#include <sys/types.h>
#include <sys/user.h>

#define BREAKPOINT_BYTE 0xcc

/* In the tracee: stops it with a SIGTRAP. */
#define tracee_pause() __asm__ volatile("int3" ::: "memory")

/* First in each test, which it skips if ptrace is forbidden. */
void tracing_init(void);

/* Waits for any child to stop or end, or for tracer_wake(). Fails after PATIENCE. */
void tracer_sleep(void);
void tracer_wake(pid_t tracer);

/* Returns the status of the thread's next stop, and fails if it ends instead. */
int tracee_wait(pid_t thread);

/* `how` is PTRACE_CONT or PTRACE_SINGLESTEP. Fails unless the next stop is a SIGTRAP. */
void tracee_run(pid_t thread, enum __ptrace_request how);

/* Runs a single-threaded tracee to just before `address`. False if it pauses first. */
bool tracee_run_to(pid_t thread, uintptr_t address);

struct user_regs_struct tracee_registers(pid_t thread);
void tracee_set_registers(pid_t thread, const struct user_regs_struct *registers);
uint64_t tracee_peek(pid_t thread, uintptr_t address);
void tracee_poke(pid_t thread, uintptr_t address, uint64_t value);
