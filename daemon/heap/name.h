/* Published names.
 *
 * Theory: a name is a record of a ref, and exists for as long as that ref is good. So freeing or
 * taking the object removes it, with no word to the daemon.
 * Publishing: the client sets NAMING in the word and asks. The daemon records the name as pending,
 *             commits with a CAS that makes the word HEAP and trades NAMING for NAMED, and then
 *             records the name as live.
 * Giving up:  a client that gets no reply clears NAMING by CAS. Either that or the commit wins, so
 *             the client knows the outcome, and a request that arrives late does nothing.
 * Crash:      the next daemon settles a pending name by its word. */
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
