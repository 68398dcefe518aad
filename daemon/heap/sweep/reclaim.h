/* Reclaims single objects, and audits debugged slabs. All of it runs on the sweep's thread.
 *
 * The event loop may retire a slab at any moment, and give its pages to another. So these functions
 * first pin the slab, by a word that is not FREE or by a freeze, and only then read from the ledger
 * where its objects are. */
#pragma once

#include "daemon/heap/slab/slabs.h"
#include "daemon/heap/sweep/held.h"

enum {
	/* This bounds the retries of a CAS. A correct client changes only the flags of a word that
	 * the sweep is changing, and does so a few times at most. */
	WORD_TRIES = 64,
};

/* An object that is to be reclaimed, and its slab. */
struct reclaim {
	const struct slab_catalog *catalog;
	const struct heap_settings *settings;
	struct held *held;
	uint32_t id;
	int64_t now; /* later than every death that the sweep acts on */
	bool debugged;
	bool for_dma;
	bool killed;	  /* its owner, or else a reader, ended without slub_disconnect() */
	bool takes_reads; /* it is large enough for direct I/O */
};

/* Frees or quarantines word `index` if it still has `holder`, which must be gone. An object that a
 * reader holds is not freed. Returns the word's holder afterwards, with its flags. */
uint32_t reclaim_word(const struct reclaim *reclaim, uint32_t index, uint32_t holder);
/* Clears HELD in a QUARANTINED word whose readers have all gone. Returns as reclaim_word(). */
uint32_t reclaim_holds(const struct reclaim *reclaim, uint32_t index);

/* Checks the red zones and the poison of a slab, sets damaged FREE objects aside, and returns how
 * many objects it found damaged. It skips a slab that it cannot freeze. */
uint32_t slab_audit(const struct slab_catalog *catalog, uint32_t id);
