#include "daemon/heap/sweep/quarantine.h"

#include "base/clock.h"
#include "shm/word.h"

enum {
	TICK_MS = 100,
};

#define TICK (TICK_MS * MILLISECOND)

/* A word's time is rounded down, and the extra tick makes up for that. */
static int64_t ticks_for(uint64_t milliseconds)
{
	return milliseconds ? (int64_t)div_round_up(milliseconds, TICK_MS) + 1 : 0;
}

uint32_t quarantine_holder(const struct heap_settings *settings, int64_t now, bool for_dma,
			   bool may_be_read)
{
	uint32_t holder = holder_make(HOLDER_QUARANTINED, (uint32_t)(now / TICK));
	uint32_t killed = may_be_read && settings->quarantine_ms ? HOLDER_KILLED : 0;

	if (for_dma && settings->dma_quarantine_ms)
		return holder | killed;
	return killed ? holder | killed | HOLDER_DEFERRED : 0;
}

/* The time in a word wraps after nine days, and may come from an earlier boot. At worst, either
 * makes the object wait once more. */
int64_t quarantine_end(const struct heap_settings *settings, int64_t now, uint32_t holder)
{
	uint64_t for_reads = holder & HOLDER_KILLED ? settings->quarantine_ms : 0;
	uint64_t for_dma = holder & HOLDER_DEFERRED ? 0 : settings->dma_quarantine_ms;
	int64_t passed = (now / TICK - word_id(holder)) & HOLDER_ID_MASK;
	int64_t left = ticks_for(MAX(for_reads, for_dma)) - passed;

	return left > 0 ? (now / TICK + left) * TICK : now;
}

int64_t quarantine_length(const struct heap_settings *settings)
{
	return ticks_for(settings->quarantine_ms) * TICK;
}
