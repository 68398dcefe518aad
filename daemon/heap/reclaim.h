/* The parts of the sweep that go word by word, or touch objects too. They run in its thread.
 *
 * The event loop may retire a slab at any moment, and give its pages to another. So these first
 * make sure that the slab must stay, by a word that is not FREE or by a freeze, and only then
 * believe the ledger about where its objects are. */
#pragma once

#include "shm/word.h"

enum {
	/* For a CAS that must not be repeated for ever. Clients that keep the rules change only the
	 * flags of a word that the sweep is after, and those a few times at most. */
	WORD_TRIES = 64,
};

struct heap;
struct held;

/* A slab that has words to reclaim. */
struct reclaim {
	const struct heap *heap;
	struct held *held;
	uint32_t id;
	bool debugged;
	bool for_dma;
};

/* Frees word `index` if it still has `holder`, who is gone, and nobody holds the object.
 * Returns the kind that the word has afterwards. */
enum holder_kind reclaim_word(const struct reclaim *reclaim, uint32_t index, uint32_t holder);

bool quarantine_is_over(const struct heap *heap, uint32_t holder);

/* Checks the red zones and the poison of a slab, sets damaged FREE objects aside, and returns how
 * many objects it found damaged. A slab that stays frozen is left out. */
uint32_t slab_audit(const struct heap *heap, uint32_t id);
