/* The journal of faults. It hears of each one, has it logged, and keeps it for the report "errors".
 * Everything here is called on the event loop; a worker resolves the stacks and writes the log. */
#pragma once

#include "daemon/debug/incident.h"

enum {
	/* The first faults explain the most, so later ones push out only each other. */
	JOURNAL_FIRST = 50,
	JOURNAL_LATEST = 50,
	JOURNAL_KEPT = JOURNAL_FIRST + JOURNAL_LATEST,
};

struct journal;

/* Returns 0 or a negative errno. */
int journal_new(struct journal **journalp, struct event_base *events, struct heap *heap);
/* Accepts NULL. Logs what is still to be logged. The heap must still exist. */
void journal_free(struct journal *journal);

/* Lists the proven or the unproven incidents that are kept, the oldest first, and returns their
 * number. The pointers are good until the event loop goes on. */
size_t journal_list(const struct journal *journal, bool proven,
		    const struct incident *incidents[static JOURNAL_KEPT]);
