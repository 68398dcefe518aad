/* The check: compares the control file with what the ledger says it should hold, and repairs
 * nothing. It runs on the event loop, so no grant or retirement is ever half done, and it accepts
 * whatever a running or dead client may lawfully have left. */
#pragma once

#include "daemon/heap/store/types.h"

struct registry;

/* All zeros is the start. */
struct check {
	uint64_t damaged_objects; /* that the sweep before it found in its audit */
	uint32_t part;
	uint64_t next;
	struct findings findings;
};

/* Works until `deadline`. Returns true when all is checked. */
bool check_some(const struct registry *registry, struct check *check, int64_t deadline);

PRINTF_LIKE(2) void findings_add(struct findings *findings, const char *format, ...);
void findings_copy(struct findings *to, const struct findings *from);
