/* A real heap with its event loop, inside the fuzzer's process. */
#pragma once

#include "daemon/heap/state.h"

#include <stdio.h>

#define require(condition, ...)                                                                   \
	((condition) ? (void)0                                                                    \
		     : (fprintf(stderr, "%s:%d: not true: %s: ", __FILE__, __LINE__, #condition), \
			fprintf(stderr, __VA_ARGS__), fputc('\n', stderr), abort()))

struct rig {
	struct event_base *events;
	struct heap *heap;
};

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length);

/* Opens and starts the heap, and returns the result. rig_deinit() follows either way. */
int rig_init(struct rig *rig, const struct heap_settings *settings, struct failure *failure);
void rig_deinit(struct rig *rig);

/* Runs the loop until the job is done. */
void rig_run(struct rig *rig, struct heap_job *job);

/* Asks for a slab of the cache in slot `index`, and returns its number, or 0 if refused. */
uint32_t rig_grow(struct rig *rig, uint32_t index);

/* Sweeps and checks. If the heap `must_be_sound`, a finding aborts. */
void rig_check(struct rig *rig, bool must_be_sound);
