/* A stored heap, brought up as a daemon would bring it up, but in private.
 *
 * Theory: the directory's files are only ever opened for reading. The ledger and the control file
 * are copied to memory, and the arenas are mapped copy-on-write, so the daemon's own recovery and
 * checks can run unchanged and write what they like. Damage that would stop a daemon is noted and,
 * in the copy, cut out where the rest can do without it. No sweep runs, so what ended clients owned
 * is still theirs. */
#pragma once

#include "daemon/heap/check.h"
#include "daemon/heap/heap.h"
#include "daemon/heap/registry/registry.h"

#include <stdio.h>

struct specimen {
	struct files stored;
	struct files copies; /* in memory, until the heap takes them */
	struct metadata metadata;
	struct ledger ledger; /* the copy; without a header if it cannot be read */
	struct event_base *events;
	struct heap *heap;
	bool loaded; /* else only the ledger can be read, and each record needs checking */
	bool has_contents;
	struct check check;
};

/* Damage is no error here, but a finding. Needs specimen_deinit(), also after a failure. */
int specimen_init(struct specimen *specimen, const char *directory, struct failure *failure);
void specimen_deinit(struct specimen *specimen);

#define specimen_note(specimen, ...) findings_add(&(specimen)->check.findings, __VA_ARGS__)

/* Whether a process still has the identity in that slot. */
bool specimen_client_runs(const struct specimen *specimen, uint32_t slot);
bool specimen_clients_run(const struct specimen *specimen);

/* Notes each damaged record of the ledger, and drops it if that can be done (salvage.c). */
void specimen_salvage(struct specimen *specimen);

/* Lists the ledger's clients, caches, names and channels (contents.c). */
Slubd__StoredHeap *contents_message(const struct specimen *specimen, struct model *model);
void contents_write_text(FILE *out, const Slubd__StoredHeap *stored);
