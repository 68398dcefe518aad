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
	shape_copy(cache, &heap->caches.all[record.cache].shared);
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

/* For a DYING word, which was `holder`'s. */
static enum holder_kind object_finish(const struct heap *heap, uint32_t id, uint32_t index,
				      uint32_t holder)
{
	uint64_t *word = &heap->view.words[index];
	struct shm_slab slab;
	struct shm_cache cache;

	if (!slab_pinned(heap, id, &slab, &cache) || index - slab.first_word >= slab.objects)
		return HOLDER_DYING;

	struct guarded guarded = object_describe(heap, &cache, &slab, index - slab.first_word);
	struct shm_track track = daemon_track();

	/* So that a report names the owner. */
	guarded.object.word = word_pass(guarded.object.word, word_holder(holder));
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

/* What a word whose holder is gone becomes. */
static uint64_t word_successor(const struct reclaim *reclaim, uint64_t word)
{
	/* Its owner was not freeing it, so a device may still be writing to it. */
	if (reclaim->for_dma && reclaim->heap->settings.dma_quarantine_ms &&
	    word_is_allocated(word) && word_kind(word) != HOLDER_CHANNEL)
		return word_renew(word & ~(uint64_t)HOLDER_CONSTRUCTED,
				  holder_make(HOLDER_QUARANTINED, quarantine_now()));
	if (word & HOLDER_HELD)
		return word_reset(word, HOLDER_LENT);
	return word_reset(word, reclaim->debugged ? HOLDER_DYING : HOLDER_FREE);
}

/* Leaves the word's value in `*seen`, and returns whether that is this call's doing. */
static bool word_seize(const struct reclaim *reclaim, uint32_t index, uint32_t holder,
		       uint64_t *seen)
{
	for (int tries = 0; tries < WORD_TRIES && word_holder(*seen) == word_holder(holder);
	     tries++) {
		uint64_t next = word_successor(reclaim, *seen);

		if (word_kind(holder) == HOLDER_LENT && held_by_anyone(reclaim->held, index))
			return false;
		if (compare_swap(&reclaim->heap->view.words[index], seen, next)) {
			*seen = next;
			return true;
		}
	}
	return false;
}

enum holder_kind reclaim_word(const struct reclaim *reclaim, uint32_t index, uint32_t holder)
{
	uint64_t seen = load_ordered(&reclaim->heap->view.words[index]);
	bool seized = word_seize(reclaim, index, holder, &seen);

	if (seized && word_kind(seen) == HOLDER_LENT)
		seized = word_seize(reclaim, index, word_holder(seen), &seen);
	return seized && word_kind(seen) == HOLDER_DYING
		       ? object_finish(reclaim->heap, reclaim->id, index, holder)
		       : word_kind(seen);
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
