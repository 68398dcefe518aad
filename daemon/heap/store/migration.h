/* Migrates a heap of format 1, which release 0.1.0 wrote, in place. No other code knows that
 * format. Both formats have the same regions, ledger records and state words, so an old heap is
 * loaded and checked like any other, and is migrated just before the control file is restored.
 *
 * Theory.
 * Invariant: a heap needs migrating as long as the format in the ledger's constants says 1.
 * Clients:   a client of format 1 does not keep the tables of format 2, so the migration starts
 *            only once no identity is alive. None can appear, since the daemon gives out none.
 *            A forked child without an identity may remain. It can only free by a ref, with one
 *            CAS on a word whose meaning is the same.
 * Steps:     1. Back every page that will be written, so that a shortage changes nothing.
 *            2. Store the ledger's new version and new seal as one word. From here on, 0.1.0
 *               refuses the heap as one of another version.
 *            3. Write the control file: the tables and hints that differ, then its version.
 *            4. Store the version in the ledger's constants, which the new seal already covers.
 * Crash:     step 3 derives only from the ledger, so the next daemon repeats all the steps. A crash
 *            of the machine is caught by the in-use file (directory.h), which precedes step 2. */
#pragma once

#include "base/bitmap.h"
#include "daemon/heap/store/ledger.h"

struct storage;

struct migration {
	struct failure obstacle; /* names the clients that it waits for; empty if there are none */
	uint64_t ended[BITMAP_WORDS(SHM_MAX_CLIENTS)];
};

/* Does the same as ledger_open(), but also accepts format 1 and an interrupted migration. */
int migration_open_ledger(struct ledger *ledger, struct metadata *metadata, int fd,
			  struct failure *failure);
/* Returns the control file's header `format` as it will be once `ledger`'s heap is migrated. */
struct shm_format migration_format(const struct ledger *ledger, struct shm_format format);

/* The remaining functions need a loaded heap, and do nothing if it has the present format. */

/* Looks for old clients that are alive, sets `storage->migration.obstacle`, and returns whether
 * there are any. The first call logs them all. It writes nothing to the heap. */
bool migration_must_wait(struct storage *storage);
/* No old client may be alive. After -ENOMEM, the heap is as it was. */
int migration_run(struct storage *storage, struct failure *failure);
