/* A fault that the daemon has heard of, and its report as text and as JSON. */
#pragma once

#include "daemon/debug/actor.h"
#include "daemon/debug/context.h"
#include "daemon/heap/heap.h"

enum role {
	ROLE_FINDER,
	ROLE_ALLOCATOR,
	ROLE_FREER,
	ROLE_ORIGIN, /* allocated the object from which the damage runs on */
	ROLES,
};

struct incident {
	uint64_t number; /* from 1, among the proven or the unproven ones */
	struct heap_fault fault;
	struct actor actors[ROLES];
	struct listed_holder owner;
	uint64_t origin_offset;
};

/* On the event loop. Without `reads_contents`, damage is not followed back to its origin. */
struct incident incident_of(const struct heap *heap, const struct heap_fault *fault,
			    bool reads_contents);

/* An end after an injected failure may be innocent. */
static inline bool incident_is_proven(const struct incident *incident)
{
	return incident->fault.posted.kind != FAULT_END_AFTER_FAILURE;
}

/* As in JSON and the metrics: "write_after_free". */
const char *fault_kind_name(enum shm_fault_kind kind);

/* ROLES stacks for each, as from stacks_resolve(). */
struct stack *incidents_resolve(const struct heap *heap, const struct incident *incidents,
				size_t count);

/* `stacks` are the incident's ROLES. The damaged bytes are the heap's contents, which not every
 * reader may see. */
void incident_write(FILE *out, const struct incident *incident, const struct stack *stacks,
		    bool with_bytes);
struct json_object *incident_json(const struct incident *incident, const struct stack *stacks,
				  bool with_bytes);
