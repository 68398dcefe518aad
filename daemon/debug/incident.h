/* An incident is a fault that a client or the sweep has posted, with what the heap knew about it
 * at that moment. This module collects that, and makes the incident's message and text. */
#pragma once

#include "daemon/debug/symbols.h"
#include "daemon/heap/heap.h"
#include "daemon/heap/listing/listing.h"

#include <stdio.h>

struct incident {
	uint64_t number; /* from 1, among the proven or the unproven ones */
	struct heap_fault fault;
	struct listed_holder owner; /* LISTED_UNKNOWN if the owner is also the finder */
	struct actor finder, allocator, freer;
	uint64_t origin_offset; /* of the object from which the damage runs on, or 0 */
	struct actor origin_allocator;
};

/* Call this on the event loop, soon after the fault. It trusts nothing in the fault. Without
 * `reads_contents`, it does not follow damage back to its origin. */
struct incident incident_of(const struct heap *heap, const struct heap_fault *fault,
			    bool reads_contents);

/* A client's end after an injected failure may be innocent, and is only a suspect. */
static inline bool incident_is_proven(const struct incident *incident)
{
	return incident->fault.posted.kind != FAULT_END_AFTER_FAILURE;
}

/* Returns the name that JSON and the metrics use, such as "write_after_free". */
const char *fault_kind_name(enum shm_fault_kind kind);

/* The damaged bytes are contents of the heap, which not every reader may see. */
Slubd__Fault *incident_message(struct stacks *stacks, const struct incident *incident,
			       bool with_bytes);

void fault_write_text(FILE *out, const Slubd__Fault *fault);
