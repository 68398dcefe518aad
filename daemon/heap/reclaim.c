#include "daemon/heap/reclaim.h"

#include "base/clock.h"
#include "daemon/heap/grant.h"
#include "daemon/heap/state.h"
#include "shm/fault.h"
#include "shm/guard.h"
#include "shm/slab.h"
#include "shm/trace.h"

#include <sched.h>

enum {
	FREEZE_TRIES = 64,
	QUARANTINE_TICK_MS = 100,
};

static uint32_t quarantine_now(void)
{
	return (uint32_t)(clock_now() / MILLISECOND / QUARANTINE_TICK_MS);
}

/* The time in a word wraps after nine days, and may be another boot's. Either only repeats the
 * wait. */
bool quarantine_is_over(const struct heap *heap, uint32_t holder)
{
	return ((quarantine_now() - word_id(holder)) & HOLDER_ID_MASK) >
	       div_round_up(heap->settings.dma_quarantine_ms, QUARANTINE_TICK_MS);
}

static struct shm_track daemon_track(void)
{
	return (struct shm_track){ .time = (uint64_t)clock_read(CLOCK_REALTIME) };
}

/* A client may have written anything to the word or the freeze that is to keep the slab, so the
 * bounds must hold even if it does not stay. */
static bool slab_pinned(const struct heap *heap, uint32_t id, struct shm_slab *slab,
			struct shm_cache *cache)
{
	struct ledger_slab record;

	if (ledger_read(&heap->ledger, LEDGER_SLABS, id, &record) != LEDGER_LIVE)
		return false;
	*slab = slab_describe_record(heap, id, &record);
	*cache = heap->caches.all[record.cache].shared;
	return cache->serial && (cache->kind == SHM_CACHE_LARGE || cache->stride == slab->stride) &&
	       cache->left_pad <= record.lead &&
	       cache->side_size <= heap->sides.of_slab[id].record_size;
}

static struct guarded object_describe(const struct heap *heap, const struct shm_cache *cache,
				      const struct shm_slab *slab, uint32_t number)
{
	uint32_t index = slab->first_word + number;
	struct shm_object object = { slab_extent(&heap->view, slab, number).offset,
				     load_acquire(&heap->view.words[index]), index };

	return guard_describe(&heap->view, cache, slab, &object);
}

enum holder_kind reclaim_with_care(const struct heap *heap, uint32_t id, uint32_t index,
				   uint32_t holder, bool for_dma)
{
	uint64_t *word = &heap->view.words[index];
	uint64_t seen = load_acquire(word);
	struct shm_slab slab;
	struct shm_cache cache;
	uint32_t next = holder_make(HOLDER_DYING, 0);

	/* Its owner was not freeing it, so a device may still be writing to it. */
	if (for_dma && heap->settings.dma_quarantine_ms && word_is_allocated(holder))
		next = holder_make(HOLDER_QUARANTINED, quarantine_now());
	do {
		if (word_holder(seen) != word_holder(holder))
			return word_kind(seen);
	} while (!compare_swap(word, &seen, word_renew(seen & WORD_GENERATION_MASK, next)));
	if (word_kind(next) == HOLDER_QUARANTINED)
		return HOLDER_QUARANTINED;
	if (!slab_pinned(heap, id, &slab, &cache) || index - slab.first_word >= slab.objects)
		return HOLDER_DYING;

	struct guarded guarded = object_describe(heap, &cache, &slab, index - slab.first_word);
	struct shm_track track = daemon_track();

	if (cache.debug & SHM_DEBUG_TRACE)
		trace_add(&heap->view, &(struct shm_trace_event){ .kind = EVENT_RECLAIM,
								  .serial = cache.serial,
								  .offset = guarded.object.offset,
								  .size = guard_size(&guarded),
								  .track = track });

	enum holder_kind kind =
		guard_release(&guarded, track, FAULT_BY_DAEMON) ? HOLDER_FREE : HOLDER_DAMAGED;

	store_release(word, word_pass(guarded.object.word, holder_make(kind, 0)));
	return kind;
}

static uint32_t frozen_slab_audit(const struct heap *heap, uint32_t id)
{
	struct shm_track track = daemon_track();
	struct shm_slab slab;
	struct shm_cache cache;
	uint32_t damaged = 0;

	if (!slab_pinned(heap, id, &slab, &cache) || !(cache.debug & SHM_DEBUG_STORED))
		return 0;
	for (uint32_t number = 0; number < slab.objects; number++) {
		struct guarded guarded = object_describe(heap, &cache, &slab, number);

		if (word_kind(guarded.object.word) == HOLDER_DAMAGED ||
		    guard_audit(&guarded, track))
			continue;
		damaged++;
		if (word_kind(guarded.object.word) == HOLDER_FREE)
			store_release(&heap->view.words[guarded.object.index],
				      word_reset(guarded.object.word, HOLDER_DAMAGED));
	}
	return damaged;
}

uint32_t slab_audit(const struct heap *heap, uint32_t id)
{
	struct shm_slab *slab = &heap->view.slabs[id];

	for (int tries = 0; !slab_freeze(slab, SHM_FROZEN_BY_DAEMON); tries++) {
		if (tries == FREEZE_TRIES)
			return 0;
		sched_yield();
	}

	uint32_t damaged = frozen_slab_audit(heap, id);

	slab_thaw(slab);
	return damaged;
}
