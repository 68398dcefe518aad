/* What a daemon without clients holds, seen from outside. */
#pragma once

#include "tests/support/support.h"

struct footprint {
	uint64_t private_bytes;
	uint64_t threads; /* without io_uring's workers, which the kernel starts and ends */
	uint64_t descriptors;
};

/* Threads and descriptors go a moment after their work is done, so this is the least of many
 * looks. Given an `earlier` one, it looks until they are as few as there, or patience ends. */
struct footprint footprint_measure(pid_t pid, const struct footprint *earlier);
