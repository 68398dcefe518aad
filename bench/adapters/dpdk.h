/* What all users of DPDK have in common: its runtime, started once and then forked. */
#pragma once

#include "base/macros.h"
#include "bench/support/scratch.h"

#include <err.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_lcore.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#define ADAPTER_SHARED true

/* Not --in-memory or --no-shconf: they would give each forked worker a private copy of the heap's
 * lock and free lists. */
static inline void dpdk_start(void)
{
	char cores[32];
	char *argv[] = { "bench", "--no-huge", "--no-pci", "--no-telemetry",
			 "-m",	  "1024",      cores,	   "--log-level=*:error" };
	cpu_set_t affinity;

	snprintf(cores, sizeof(cores), "--lcores=0@%d", sched_getcpu());
	setenv("RUNTIME_DIRECTORY", scratch_new(NULL), 1);
	sched_getaffinity(0, sizeof(affinity), &affinity);
	if (rte_eal_init(ARRAY_SIZE(argv), argv) < 0)
		errx(EXIT_FAILURE, "cannot start DPDK: %s", rte_strerror(rte_errno));
	sched_setaffinity(0, sizeof(affinity), &affinity);
}

/* Each worker is a logical core, and so has a per-core cache of its own. */
static inline void adapter_join(unsigned worker)
{
	RTE_PER_LCORE(_lcore_id) = worker;
}
