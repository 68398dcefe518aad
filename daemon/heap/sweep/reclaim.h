/* The parts of the sweep that go word by word, or touch objects too. They run in its thread.
 *
 * The event loop may retire a slab at any moment, and give its pages to another. So these first
 * make sure that the slab must stay, by a word that is not FREE or by a freeze, and only then
 * believe the ledger about where its objects are. */
#pragma once

#include "daemon/heap/slab/slabs.h"
#include "daemon/heap/sweep/held.h"

enum {
	/* For a CAS that must not be repeated for ever. Clients that keep the rules change only the
	 * flags of a word that the sweep is after, and those a few times at most. */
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
	bool killed;	  /* its owner, or without one a reader, ended without slub_disconnect() */
	bool takes_reads; /* it is large enough for direct I/O */
};

/* Frees or quarantines word `index` if it still has `holder`, who is gone, and nobody holds the
 * object. Returns the holder that the word has afterwards, with its flags. */
uint32_t reclaim_word(const struct reclaim *reclaim, uint32_t index, uint32_t holder);
/* Clears HELD in a QUARANTINED word whose readers have all gone. Returns as reclaim_word(). */
uint32_t reclaim_holds(const struct reclaim *reclaim, uint32_t index);

/* Checks the red zones and the poison of a slab, sets damaged FREE objects aside, and returns how
 * many objects it found damaged. A slab that stays frozen is left out. */
uint32_t slab_audit(const struct slab_catalog *catalog, uint32_t id);
