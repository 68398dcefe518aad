/* The check compares the control file with what the ledger says it should hold, and repairs
 * nothing. It runs on the event loop, so it never sees a grant or a retirement half done. It
 * accepts every state that a correct client, running or dead, can leave. */
#pragma once

#include "daemon/heap/registry/map.h"
#include "daemon/heap/store/types.h"

struct registry;

/* A check starts from a zeroed struct. */
struct check {
	uint64_t damaged_objects; /* found by the audit of the preceding sweep */
	uint32_t part;
	uint64_t next;
	struct map_check map; /* of the map in slot `next` */
	struct findings findings;
};

/* Checks until `deadline`, and returns whether it has finished. */
bool check_some(const struct registry *registry, struct check *check, int64_t deadline);

PRINTF_LIKE(2) void findings_add(struct findings *findings, const char *format, ...);
void findings_copy(struct findings *to, const struct findings *from);
