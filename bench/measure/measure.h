/* The measurements of slubd alone. Each starts the daemons that it needs and prints its cells. */
#pragma once

#include "bench/measure/load.h"
#include "bench/support/result.h"

#include <err.h>

void measure_syscalls(void);
void measure_start(void);
void measure_idle(void);
void measure_reclaim(void);
void measure_recovery(void);
void measure_overhead(void);
void measure_scale(void);
void measure_costs(void);
void measure_calls(void);
void measure_disturbance(void);
void measure_latency(void);
void measure_merging(void);
void measure_colouring(void);
void measure_debug(void);

static inline double milliseconds(int64_t time)
{
	return (double)time / MILLISECOND;
}
