#include "daemon/heap/sweep/reclaim.h"

#include "base/clock.h"
#include "daemon/heap/registry/registry.h"
#include "daemon/heap/sweep/quarantine.h"
#include "shm/debug.h"
#include "shm/guard.h"
#include "shm/slab.h"

#include <sched.h>
#include <string.h>

enum {
	FREEZE_TRIES = 64,
};

static struct shm_track daemon_track(void)
{
	return (struct shm_track){ .time = (uint64_t)clock_read(CLOCK_REALTIME) };
}

/* Copies the shapes of a pinned slab and its cache, and returns whether they agree. A client can
 * overwrite the word or the freeze that pins the slab, so the bounds must be safe even if the slab
 * has been retired. */
static bool slab_pinned(const struct slab_catalog *catalog, uint32_t id, struct shm_slab *slab,
			struct shm_cache *cache)
{
	struct ledger_slab record;

	if (ledger_read(catalog->ledger, LEDGER_SLABS, id, &record) != LEDGER_LIVE)
		return false;
	*slab = catalog_describe(catalog, id, &record);
	shape_copy(cache, &catalog->caches[record.cache].shared);
	return cache->serial && (cache->kind == SHM_CACHE_LARGE || cache->stride == slab->stride) &&
	       cache->left_pad <= record.lead &&
	       cache->side_size <= catalog->side_rooms[id].record_size;
}

static struct guarded object_describe(const struct slab_catalog *catalog,
				      const struct shm_cache *cache, const struct shm_slab *slab,
				      uint32_t number)
{
	uint32_t index = slab->first_word + number;
	struct shm_object object = { slab_extent(catalog->view, slab, number).offset,
				     load_acquire(&catalog->view->words[index]), index };

	return guard_describe(catalog->view, cache, slab, &object);
}

/* Describes an object whose word the sweep has taken from `holder`. The copy of the word names
 * `holder` again, so that a fault report shows the last owner. */
static bool seized_describe(const struct reclaim *reclaim, uint32_t index, uint32_t holder,
			    struct guarded *guarded)
{
	struct shm_slab slab;
	struct shm_cache cache;

	if (!slab_pinned(reclaim->catalog, reclaim->id, &slab, &cache) ||
	    index - slab.first_word >= slab.objects)
		return false;
	*guarded = object_describe(reclaim->catalog, &cache, &slab, index - slab.first_word);
	guarded->object.word = word_pass(guarded->object.word, word_holder(holder));
	return true;
}

/* Completes the free of a debugged object, whose word the sweep has changed from `holder` to DYING.
 */
static void object_finish(const struct reclaim *reclaim, uint32_t index, uint32_t holder)
{
	struct shm_track track = daemon_track();
	struct guarded guarded;

	if (!seized_describe(reclaim, index, holder, &guarded))
		return;
	if (!word_is_deferred(holder))
		guard_trace(&guarded, EVENT_RECLAIM, track);

	uint32_t next = holder_make(
		guard_release(&guarded, track, FAULT_BY_DAEMON) ? HOLDER_FREE : HOLDER_DAMAGED, 0);

	store_release(&reclaim->catalog->view->words[index], word_pass(guarded.object.word, next));
}

/* Traces and checks a debugged object as it enters quarantine, while its owner is still known, and
 * zeroes it once nobody holds it. object_finish() deals with the contents again once no read can
 * change them. */
static void object_defer(const struct reclaim *reclaim, uint32_t index, uint32_t holder,
			 uint64_t word)
{
	struct shm_track track = daemon_track();
	bool enters = !word_is_deferred(holder);
	struct guarded guarded;

	if (!seized_describe(reclaim, index, holder, &guarded))
		return;
	if (enters)
		guard_trace(&guarded, EVENT_RECLAIM, track);
	if (enters && guarded.side && !guard_audit(&guarded, track))
		return;
	if (enters && guarded.side)
		guarded.side->freed = track;
	if (guarded.debug & SHM_DEBUG_ZERO && !(word & HOLDER_HELD))
		memset(guarded.view->base + guarded.object.offset, 0, guard_size(&guarded));
}

/* Returns the value that puts the word in quarantine from now, or 0 if the object needs none. */
static uint64_t word_quarantine(const struct reclaim *reclaim, uint64_t word)
{
	uint32_t holder = quarantine_holder(reclaim->settings, reclaim->now, reclaim->for_dma,
					    reclaim->killed && reclaim->takes_reads);

	return holder ? word_renew(word & ~(uint64_t)HOLDER_CONSTRUCTED, holder) : 0;
}

/* Returns the next value of a word whose holder is gone. */
static uint64_t word_successor(const struct reclaim *reclaim, uint64_t word)
{
	/* An owner that was freeing the object had no I/O on it, and a channel has none. */
	bool was_in_use = word_kind(word) == HOLDER_LENT
				  ? reclaim->killed
				  : word_is_allocated(word) && word_kind(word) != HOLDER_CHANNEL;

	if (word_is_ending(word))
		return word;
	if (word_is_root(word)) {
		bool killed = (was_in_use && reclaim->killed) ||
			      (word_kind(word) == HOLDER_LENT && word & HOLDER_KILLED);

		return word_reset(word, word & HOLDER_HELD ? HOLDER_LENT : HOLDER_DYING) |
		       (killed ? HOLDER_KILLED : 0);
	}

	uint64_t quarantined = was_in_use ? word_quarantine(reclaim, word) : 0;

	if (quarantined)
		return quarantined;
	if (word & HOLDER_HELD)
		return word_reset(word, HOLDER_LENT);
	return word_reset(word, reclaim->debugged ? HOLDER_DYING : HOLDER_FREE);
}

/* Does what debugging adds, now that a word has changed from `holder` to `word`. */
static void object_follow(const struct reclaim *reclaim, uint32_t index, uint32_t holder,
			  uint64_t word)
{
	if (word_kind(word) == HOLDER_DYING && !word_is_root(word))
		object_finish(reclaim, index, holder);
	else if (reclaim->debugged && word_is_deferred(word))
		object_defer(reclaim, index, holder, word);
}

uint64_t reclaim_word(const struct reclaim *reclaim, uint32_t index, uint32_t holder)
{
	uint64_t *word = &reclaim->catalog->view->words[index];
	uint64_t seen = load_ordered(word);

	for (int tries = 0; tries < WORD_TRIES && word_holder(seen) == word_holder(holder);
	     tries++) {
		uint64_t next = word_successor(reclaim, seen);

		if (compare_swap(word, &seen, next)) {
			object_follow(reclaim, index, holder, next);
			return next;
		}
	}
	return seen;
}

uint64_t reclaim_unheld(const struct reclaim *reclaim, const struct suspect *suspect)
{
	uint64_t seen = suspect->word;
	bool was_lent = word_kind(seen) == HOLDER_LENT;
	uint64_t next = was_lent ? word_successor(reclaim, seen) : seen & ~(uint64_t)HOLDER_HELD;

	/* The last reader may be a killed client, so the quarantine starts again. */
	if (!was_lent && reclaim->killed)
		next = word_quarantine(reclaim, next) ?: next;
	if (!compare_swap(&reclaim->catalog->view->words[suspect->index], &seen, next))
		return seen;
	object_follow(reclaim, suspect->index, was_lent ? suspect->former : (uint32_t)seen, next);
	return next;
}

void reclaim_part(const struct reclaim *reclaim, uint32_t index, uint64_t word)
{
	uint64_t bare = word & WORD_GENERATION_MASK;
	uint64_t next = word_quarantine(reclaim, bare)
				?: word_reset(bare, reclaim->debugged ? HOLDER_DYING : HOLDER_FREE);

	if (compare_swap(&reclaim->catalog->view->words[index], &word, next))
		object_follow(reclaim, index, holder_make(HOLDER_DYING, 0), next);
}

static uint32_t frozen_slab_check(const struct slab_catalog *catalog, uint32_t id)
{
	struct shm_track track = daemon_track();
	struct shm_slab slab;
	struct shm_cache cache;
	uint32_t damaged = 0;

	if (!slab_pinned(catalog, id, &slab, &cache) || !(cache.debug & SHM_DEBUG_STORED))
		return 0;
	for (uint32_t number = 0; number < slab.objects; number++) {
		struct guarded guarded = object_describe(catalog, &cache, &slab, number);

		if (word_kind(guarded.object.word) == HOLDER_DAMAGED ||
		    guard_audit(&guarded, track))
			continue;
		damaged++;
		if (word_kind(guarded.object.word) == HOLDER_FREE)
			store_release(&catalog->view->words[guarded.object.index],
				      word_reset(guarded.object.word, HOLDER_DAMAGED));
	}
	return damaged;
}

uint32_t slab_check_guards(const struct slab_catalog *catalog, uint32_t id)
{
	struct shm_slab *slab = &catalog->view->slabs[id];

	for (int tries = 0; !slab_freeze(slab, SHM_FROZEN_BY_DAEMON); tries++) {
		if (tries == FREEZE_TRIES)
			return 0;
		sched_yield();
	}

	uint32_t damaged = frozen_slab_check(catalog, id);

	slab_thaw(slab);
	return damaged;
}
