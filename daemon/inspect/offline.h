/* Opens a stored heap offline: as a daemon would, but from private copies of its files.
 *
 * Theory: the directory's files are only ever opened for reading. The ledger and the control file
 * are copied to memory, and the arenas are mapped copy-on-write, so the daemon's own recovery and
 * checks can run unchanged and write what they like. Damage that would stop a daemon becomes a
 * finding, and is removed from the copy if the rest can be loaded without it. No sweep runs, so
 * clients that have ended still own their objects. */
#pragma once

#include "daemon/heap/check.h"
#include "daemon/heap/heap.h"
#include "daemon/heap/registry/registry.h"

#include <stdio.h>

struct offline_heap {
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

/* Damage is a finding here, and not an error. Needs offline_deinit(), also after a failure. */
int offline_init(struct offline_heap *offline, const char *directory, struct failure *failure);
void offline_deinit(struct offline_heap *offline);

#define offline_note(offline, ...) findings_add(&(offline)->check.findings, __VA_ARGS__)

/* Tells whether a process still has the identity in that slot. */
bool offline_client_runs(const struct offline_heap *offline, uint32_t slot);
bool offline_clients_run(const struct offline_heap *offline);

/* Lists the ledger's clients, caches, names and channels (contents.c). */
Slubd__StoredHeap *contents_message(const struct offline_heap *offline, struct model *model);
void contents_write_text(FILE *out, const Slubd__StoredHeap *stored);
