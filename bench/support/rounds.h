/* A driver's side of the method: it sets a workload up once, and then runs short rounds of it. */
#pragma once

#include "bench/support/crew.h"

/* This stands for what the program does between two calls. The compiler can neither drop a pair of
 * inline calls nor keep their state in registers from one to the next. */
ALWAYS_INLINE void call_barrier(const void *object)
{
	__asm__ volatile("" : : "r"(object) : "memory");
}

/* Reads a driver's command line, and returns the workload's name. `workloads` is for the help. */
const char *rounds_parse(int argc, char **argv, const char *workloads);

/* Runs rounds of `loop`, and prints the nanoseconds for one operation. With --paced, it runs and
 * reports one round for each byte on the standard input, which is how bench-compare calls it. */
void rounds_run(enum crew_kind kind, unsigned workers, void (*loop)(struct worker *worker));
