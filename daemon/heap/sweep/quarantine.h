/* Quarantine keeps a dead client's objects from reuse while its I/O may still write to them.
 *
 * Theory: a direct read pins its pages, so it goes on after its process has died.
 * Invariant: a QUARANTINED word is not FREE, so its object is not reused and its slab not retired.
 *            The word holds the time of a sweep that began after the death, and the flags that
 *            decide how long the quarantine lasts.
 * Flags:     KILLED says that a read may be in flight, so the wait is at least --quarantine.
 *            DEFERRED says that this is the only reason. Reports then call the object free, and
 *            jobs wait for it. Without DEFERRED it is a DMA object, which reports show as
 *            quarantined, and the wait is at least --dma-quarantine.
 * Writers:   the sweep. Whoever finds that its last reader has gone clears HELD by CAS (hold.h).
 * Contents:  poison is written at the end, or a late read would look like a write after free.
 * Crash:     the words are all the state there is, and the next daemon's first audit reads them. */
#pragma once

#include "daemon/heap/store/settings.h"

enum {
	/* O_DIRECT reads whole sectors. */
	SMALLEST_DIRECT_READ = 512,
};

/* Returns the holder for an object whose quarantine starts `now`, or 0 if it needs none. */
uint32_t quarantine_holder(const struct heap_settings *settings, int64_t now, bool for_dma,
			   bool may_be_read);
/* Returns when the quarantine of a word ends, which is `now` if it is over. */
int64_t quarantine_end(const struct heap_settings *settings, int64_t now, uint32_t holder);

/* Returns the longest time for which an object that is not for DMA stays in quarantine. */
int64_t quarantine_length(const struct heap_settings *settings);
