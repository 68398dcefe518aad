/* A trace of allocations is a file of these events. Every object in it is freed before its end. */
#pragma once

#include <stdint.h>

enum {
	TRACE_MAX_SLOTS = 1 << 22,
};

struct trace_event {
	uint32_t slot; /* stands for the object while it lives, and is reused afterwards */
	uint32_t size; /* to allocate; 0 frees */
};
