/* The journal of faults: hears each one, has it logged, and keeps it for the report "errors".
 * Everything here is called on the event loop; a thread resolves the stacks and writes the log. */
#pragma once

#include "daemon/debug/incident.h"

enum {
	/* The first faults explain the most, so later ones push out only each other. */
	JOURNAL_FIRST = 50,
	JOURNAL_LATEST = 50,
	JOURNAL_MAX_KEPT = 2 * (JOURNAL_FIRST + JOURNAL_LATEST), /* proven, and not */
};

struct journal;

/* Returns 0 or a negative errno. */
int journal_new(struct journal **journalp, struct event_base *events, struct heap *heap);
/* Accepts NULL. Logs what is still to be logged. The heap must still exist. */
void journal_free(struct journal *journal);

/* Copies what it has kept of one sort, the oldest first, and returns how many those are. */
size_t journal_copy(const struct journal *journal, bool proven,
		    struct incident incidents[static JOURNAL_FIRST + JOURNAL_LATEST]);
