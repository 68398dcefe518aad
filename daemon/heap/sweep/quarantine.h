/* Quarantine: keeping a dead client's objects from reuse while its I/O may still land in them.
 *
 * Theory: a direct read pins its pages, so it goes on after its process has died.
 * Invariant: a QUARANTINED word is not FREE, so its object is not reused and its slab not retired.
 *            The word has the time of a sweep that began after the death, and all else that decides
 *            how long it lasts.
 * Flags:     KILLED says that a read may be in flight, and makes it last --quarantine at least.
 *            DEFERRED says that this is the only reason. Reports then call the object free, and
 *            jobs wait for it. Without DEFERRED it is a DMA object, which is counted as such and
 *            lasts --dma-quarantine at least.
 * Writers:   the sweep. Whoever finds that its last reader has gone clears HELD by CAS (hold.h).
 * Contents:  poison is written at the end, or a late read would look like a write after free.
 * Crash:     the words are all the state there is, and the next daemon's first sweep reads them. */
#pragma once

#include "daemon/heap/heap.h"

enum {
	/* O_DIRECT reads whole sectors. */
	SMALLEST_DIRECT_READ = 512,
	/* What a quarantine gives back may go to another client, which dies in its turn. */
	QUARANTINE_ROUNDS = 3,
};

/* Returns the holder for an object whose quarantine starts `now`, or 0 if it needs none. */
uint32_t quarantine_holder(const struct heap *heap, int64_t now, bool for_dma, bool may_be_read);
/* Returns when the quarantine of a word ends, which is `now` if it is over. */
int64_t quarantine_end(const struct heap *heap, int64_t now, uint32_t holder);

/* The rest is for the event loop, and goes by the last sweep. */

uint64_t cache_deferred_objects(const struct heap *heap, uint32_t cache);
/* Whether the end of a quarantine may give a growth what it lacks. */
bool quarantine_may_relieve(const struct heap *heap, const struct heap_job *job);
/* Leaves the job waiting for the sweep that ends the next quarantine. Returns false instead once
 * it has waited for the length of `rounds` quarantines, so that a stream of deaths cannot keep it.
 */
bool job_await_quarantine(struct heap *heap, struct heap_job *job, int rounds);
