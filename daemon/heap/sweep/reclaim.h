/* Reclaims single objects, and checks debugged slabs. All of it runs on a sweep's thread, under the
 * slab's lock.
 *
 * The event loop may retire a slab at any moment, and give its pages to another. So these functions
 * first pin the slab, by a word that is not FREE or by a freeze, and only then read from the ledger
 * where its objects are. */
#pragma once

#include "daemon/heap/slab/slabs.h"
#include "daemon/heap/sweep/held.h"

/* An object that is to be reclaimed, and its slab. */
struct reclaim {
	const struct slab_catalog *catalog;
	const struct heap_settings *settings;
	uint32_t id;
	int64_t now; /* later than the death */
	bool debugged;
	bool for_dma;
	bool killed;	  /* its owner, or else a reader, ended without slub_disconnect() */
	bool takes_reads; /* it is large enough for direct I/O */
};

/* Whether the word keeps its object only for readers, if it has any. */
static inline bool word_awaits_readers(uint64_t word)
{
	return word_holder(word) == holder_make(HOLDER_LENT, 0) || word_is_held_in_quarantine(word);
}

/* Frees or quarantines word `index` if it still has `holder`, which must be gone. An object that
 * may be held then awaits its readers, and a root its members' end. Returns the word afterwards. */
uint64_t reclaim_word(const struct reclaim *reclaim, uint32_t index, uint32_t holder);

/* Goes on with a word that awaited readers, and has none. Does nothing if the word has changed.
 * Returns the word afterwards. */
uint64_t reclaim_unheld(const struct reclaim *reclaim, const struct suspect *suspect);

/* Frees or quarantines a member, or a root that has none left, unless its word has changed. */
void reclaim_part(const struct reclaim *reclaim, uint32_t index, uint64_t word);

/* Checks the red zones and the poison of a slab, sets damaged FREE objects aside, and returns how
 * many objects it found damaged. It skips a slab that it cannot freeze. */
uint32_t slab_check_guards(const struct slab_catalog *catalog, uint32_t id);
