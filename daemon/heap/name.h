/* Published names.
 *
 * Theory: a name is a record of a ref, and exists for as long as that ref is good. So freeing or
 * taking the object removes it, with no word to the daemon.
 * Publishing: the client sets NAMING in the word and asks. The daemon adds CLAIMED by CAS, sees
 *             that the client has not given up, and records the name as pending. It commits with
 *             a CAS that makes the word HEAP, clears both flags and flips NAME_PARITY. Then it
 *             records the name as live.
 * Giving up:  a client that gets no reply raises its count of withdrawals, then clears both
 *             flags by CAS. Either that or the commit wins, so the client knows the outcome. A
 *             request that comes late has an old count; one that the daemon was in the middle of
 *             has lost CLAIMED, even if the object has been offered again since.
 * Crash:      a pending name records the parity before its commit, so the next daemon can tell
 *             from the word whether that happened. */
#pragma once

#include "base/failure.h"

struct heap;

struct names {
	void *index; /* a tsearch() tree of the records' names */
	uint32_t *unused;
	uint32_t unused_count;
	uint32_t collect_at; /* the table's length at which dead names are looked for */
};

int names_load(struct heap *heap, struct failure *failure);
void names_restore(struct heap *heap);
void names_deinit(struct names *names);
