/* Child processes, CPUs and memory for the benchmark. Every failure ends the program. */
#pragma once

#include "base/clock.h"
#include "base/macros.h"

#include <stddef.h>
#include <sys/types.h>

#define BENCH_CPUS 2U

/* Like fork(), but the child never outlives its parent. */
pid_t process_fork(void);
/* Runs `argv` with its output discarded and its standard error on `error_fd`. */
pid_t process_spawn(const char *const argv[], int error_fd);
/* The process must exit with status 0. */
void process_wait(pid_t pid, const char *name);
/* The process must still be running. */
void process_expect_alive(pid_t pid, const char *name);
void process_kill(pid_t pid);

/* Confines the caller, and all that it starts, to the first BENCH_CPUS that it may use. */
void cpus_claim(void);
/* Pins the calling thread; consecutive indexes take turns on the claimed CPUs. */
void cpus_pin(unsigned index);
/* Lets it run on all the claimed CPUs again. */
void cpus_unpin(void);

/* Zeroed pages that bypass the allocator under test: MAP_SHARED or MAP_PRIVATE. */
void *pages_new(size_t size, int sharing);

void sleep_until(int64_t time);
void sleep_for(int64_t time);
