#include "daemon/heap/sweep/visit.h"

#include "base/probe.h"
#include "daemon/heap/slab/grant.h"
#include "daemon/heap/state.h"
#include "daemon/heap/sweep/quarantine.h"
#include "daemon/heap/sweep/reclaim.h"
#include "shm/partial.h"

static bool client_is_dead(const struct sweep *sweep, uint32_t holder)
{
	const struct ledger *ledger = &sweep->heap->ledger;
	uint32_t slot = word_id(holder) % SHM_MAX_CLIENTS;

	if (!ledger_is_used(ledger, LEDGER_CLIENTS, slot) || sweep->ended[slot / 64] & bit64(slot))
		return true;

	const struct ledger_client *client = ledger_at(ledger, LEDGER_CLIENTS, slot);

	return word_id(load_relaxed(&client->owner)) != word_id(holder);
}

/* Whether a holder that is gone may have left I/O in flight. Nothing records whose hold was the
 * last on an object without an owner, so any client that this sweep finds killed counts for that.
 */
static bool holder_was_killed(const struct sweep *sweep, uint32_t holder)
{
	const struct ledger *ledger = &sweep->heap->ledger;
	uint32_t slot = word_id(holder) % SHM_MAX_CLIENTS;

	if (word_kind(holder) == HOLDER_LENT || word_is_held_in_quarantine(holder))
		return sweep->found_killed;
	if (!word_is_allocated(holder) || word_kind(holder) == HOLDER_CHANNEL)
		return false;
	if (!(sweep->disconnected[slot / 64] & bit64(slot)))
		return true;

	const struct ledger_client *client = ledger_at(ledger, LEDGER_CLIENTS, slot);

	return word_id(load_relaxed(&client->owner)) != word_id(holder);
}

/* Gives `next` those of the words that still have `holder`, which nobody else may write. */
static void words_reclaim(uint64_t *words, uint32_t count, uint32_t holder, uint32_t next)
{
	for (uint64_t *word = words; word < words + count; word++) {
		uint64_t seen = load_acquire(word);

		if ((uint32_t)seen == holder)
			store_release(word, word_renew(seen & WORD_GENERATION_MASK, next));
	}
}

static void stretch_count(struct sweep *sweep, struct visit *visit, uint32_t first, uint32_t count,
			  uint32_t owner)
{
	uint64_t bytes = visit->described.packed_granules ? 0 : count * visit->slab.stride;

	for (uint32_t number = first; visit->described.packed_granules && number < first + count;
	     number++)
		bytes += slab_extent(&sweep->heap->view, &visit->described, number).size;
	holdings_add(&sweep->holdings, owner, visit->slab.cache, (struct holding){ count, bytes });
	visit->active += count;
	visit->active_bytes += bytes;
}

static uint32_t program_owner(const struct sweep *sweep, uint32_t tag)
{
	return HOLDINGS_PROGRAMS +
	       (tag <= ledger_get(&sweep->heap->ledger, LEDGER_PROGRAMS) ? tag : 0);
}

static void stretch_count_quarantined(struct sweep *sweep, struct visit *visit, uint32_t first,
				      uint32_t count, uint32_t holder)
{
	int64_t end = quarantine_end(sweep->heap, sweep->now, holder);

	sweep->quarantine_ends_at = MIN(sweep->quarantine_ends_at ?: end, end);
	if (!word_is_deferred(holder))
		visit->quarantined += count;
	else if (holder & HOLDER_HELD)
		stretch_count(sweep, visit, first, count, HOLDINGS_LENT);
	else
		visit->deferred += count;
}

/* Counts objects by the holder that reclaiming has left them with. */
static void stretch_count_reclaimed(struct sweep *sweep, struct visit *visit, uint32_t first,
				    uint32_t count, uint32_t holder)
{
	if (word_kind(holder) == HOLDER_QUARANTINED) {
		stretch_count_quarantined(sweep, visit, first, count, holder);
	} else if (word_kind(holder) == HOLDER_LENT) {
		stretch_count(sweep, visit, first, count, HOLDINGS_LENT);
	} else {
		visit->reclaimed = true;
		visit->free += word_kind(holder) == HOLDER_FREE ? count : 0;
		visit->damaged += word_kind(holder) == HOLDER_DAMAGED ? count : 0;
	}
}

static struct reclaim reclaim_describe(struct sweep *sweep, const struct visit *visit,
				       uint32_t number, uint32_t holder)
{
	uint64_t room = slab_extent(&sweep->heap->view, &visit->described, number).size;

	return (struct reclaim){
		.heap = sweep->heap,
		.held = &sweep->held,
		.id = visit->id,
		.now = sweep->now,
		.debugged = visit->debug,
		.for_dma = visit->for_dma,
		.killed = holder_was_killed(sweep, holder),
		.takes_reads = visit->takes_reads && room >= SMALLEST_DIRECT_READ,
	};
}

static void stretch_reclaim(struct sweep *sweep, struct visit *visit, uint32_t first,
			    uint32_t count, uint32_t holder)
{
	bool lent = word_kind(holder) == HOLDER_LENT;

	if (!lent && !word_is_deferred(holder))
		PROBE(slubd, reclaim, visit->slab.cache,
		      word_names_client(holder) ? word_id(holder) : 0, count);
	if (visit->debug || visit->for_dma || visit->described.packed_granules || lent ||
	    holder & HOLDER_HELD || word_is_shared(holder)) {
		for (uint32_t number = first; number < first + count; number++) {
			struct reclaim reclaim = reclaim_describe(sweep, visit, number, holder);

			stretch_count_reclaimed(
				sweep, visit, number, 1,
				reclaim_word(&reclaim, visit->first_word + number, holder));
		}
		return;
	}

	uint32_t next = quarantine_holder(sweep->heap, sweep->now, false,
					  visit->takes_reads && holder_was_killed(sweep, holder))
				?: holder_make(HOLDER_FREE, 0);

	words_reclaim(visit->words + first, count, holder, next);
	stretch_count_reclaimed(sweep, visit, first, count, next);
}

static void stretch_reclaim_holds(struct sweep *sweep, struct visit *visit, uint32_t first,
				  uint32_t count, uint32_t holder)
{
	for (uint32_t number = first; number < first + count; number++) {
		struct reclaim reclaim = reclaim_describe(sweep, visit, number, holder);

		stretch_count_reclaimed(sweep, visit, number, 1,
					reclaim_holds(&reclaim, visit->first_word + number));
	}
}

/* For persistent objects whose sender died before it had queued them. They become its program's. */
static void stretch_restore(struct sweep *sweep, struct visit *visit, uint32_t first,
			    uint32_t count, uint32_t holder)
{
	const struct ledger *ledger = &sweep->heap->ledger;
	uint32_t slot = word_id(holder) % SHM_MAX_CLIENTS;
	struct ledger_client client;
	uint32_t tag =
		ledger_is_used(ledger, LEDGER_CLIENTS, slot) &&
				ledger_read(ledger, LEDGER_CLIENTS, slot, &client) == LEDGER_LIVE
			? client.program
			: 0;

	for (uint64_t *word = visit->words + first; word < visit->words + first + count; word++) {
		uint64_t seen = load_acquire(word);

		for (int tries = 0; tries < WORD_TRIES && word_holder(seen) == word_holder(holder);
		     tries++)
			if (compare_swap(word, &seen,
					 word_share(seen, holder_make(HOLDER_HEAP, tag))))
				break;
	}
	stretch_count(sweep, visit, first, count, program_owner(sweep, tag));
}

/* Whether the walk is to free words with this holder, once nobody holds them. */
static bool holder_is_gone(const struct sweep *sweep, uint32_t holder)
{
	switch (word_kind(holder)) {
	case HOLDER_DYING:
		return true;
	case HOLDER_LENT:
		return !word_id(holder);
	case HOLDER_QUARANTINED:
		return quarantine_end(sweep->heap, sweep->now, holder) == sweep->now;
	case HOLDER_CHANNEL:
		return queue_is_destroyed(&sweep->queues, word_id(holder));
	default:
		return (word_names_client(holder) || word_kind(holder) == HOLDER_SENT) &&
		       client_is_dead(sweep, holder);
	}
}

/* Damaged objects would keep their cache from being destroyed. */
static void stretch_pardon(const struct sweep *sweep, struct visit *visit, uint32_t first,
			   uint32_t count, uint32_t holder)
{
	if (!(sweep->pardoned_caches[visit->slab.cache / 64] & bit64(visit->slab.cache))) {
		visit->damaged += count;
		return;
	}
	words_reclaim(visit->words + first, count, holder, holder_make(HOLDER_FREE, 0));
	visit->free += count;
}

/* Deals with `count` neighbours that had the same holder. */
static void visit_stretch(struct sweep *sweep, struct visit *visit, uint32_t first, uint32_t count,
			  uint32_t holder)
{
	visit->checksum += (uint64_t)holder * (first + 1);
	if (word_kind(holder) == HOLDER_FREE) {
		visit->free += count;
	} else if (word_kind(holder) == HOLDER_CPU) {
		visit->on_cpu += count;
	} else if (word_kind(holder) == HOLDER_HEAP) {
		stretch_count(sweep, visit, first, count, program_owner(sweep, word_id(holder)));
	} else if (word_kind(holder) == HOLDER_DAMAGED) {
		stretch_pardon(sweep, visit, first, count, holder);
	} else if (word_kind(holder) == HOLDER_SENT_PERSISTENT && client_is_dead(sweep, holder)) {
		stretch_restore(sweep, visit, first, count, holder);
	} else if (holder_is_gone(sweep, holder)) {
		stretch_reclaim(sweep, visit, first, count, holder);
	} else if (word_is_held_in_quarantine(holder)) {
		stretch_reclaim_holds(sweep, visit, first, count, holder);
	} else if (word_kind(holder) == HOLDER_QUARANTINED) {
		stretch_count_quarantined(sweep, visit, first, count, holder);
	} else if (word_is_queued(holder)) {
		stretch_count(sweep, visit, first, count, HOLDINGS_QUEUED);
	} else if (word_kind(holder) == HOLDER_LENT) {
		stretch_count(sweep, visit, first, count, HOLDINGS_LENT);
	} else if (word_names_client(holder)) {
		stretch_count(sweep, visit, first, count, word_id(holder) % SHM_MAX_CLIENTS);
	}
}

/* Whether every word of a cache line has `holder`. Most lines do, and this has no branch. */
ALWAYS_INLINE bool line_is_uniform(const uint64_t *line, uint32_t holder, uint64_t *sum)
{
	uint64_t total = 0;
	uint32_t differences = 0;

#pragma GCC unroll 8
	for (unsigned at = 0; at < SHM_LINE_WORDS; at++) {
		uint64_t word = load_relaxed(&line[at]);

		total += word;
		differences |= (uint32_t)word ^ holder;
	}
	*sum += differences ? 0 : total;
	return !differences;
}

static void visit_words(struct sweep *sweep, struct visit *visit)
{
	const uint64_t *words = visit->words;
	uint32_t objects = visit->slab.objects;
	uint64_t sum = 0;

	for (uint32_t first = 0, end; first < objects; first = end) {
		uint64_t word = load_acquire(&words[first]);
		uint32_t holder = (uint32_t)word;

		end = first;
		do {
			sum += word;
			end++;
			while (end % SHM_LINE_WORDS == 0 && end + SHM_LINE_WORDS <= objects &&
			       line_is_uniform(&words[end], holder, &sum))
				end += SHM_LINE_WORDS;
		} while (end < objects && (uint32_t)(word = load_relaxed(&words[end])) == holder);
		visit_stretch(sweep, visit, first, end - first, holder);
	}
	visit->checksum += sum;
}

bool visit_begin(const struct sweep *sweep, uint32_t id, struct visit *visit)
{
	const struct heap *heap = sweep->heap;
	const struct ledger_run *run = ledger_at(&heap->ledger, LEDGER_RUNS, id);

	*visit = (struct visit){ .words = &heap->view.words[run->first_word],
				 .id = id,
				 .first_word = run->first_word,
				 .arena = run->arena };
	return ledger_read(&heap->ledger, LEDGER_SLABS, id, &visit->slab) == LEDGER_LIVE &&
	       visit->slab.cache < sweep->cache_count &&
	       visit->slab.objects <= run->lines * SHM_LINE_WORDS;
}

void visit_run(struct sweep *sweep, struct visit *visit)
{
	uint32_t id = visit->id;
	const struct shm_view *view = &sweep->heap->view;
	const struct shm_cache *cache = &sweep->heap->caches.all[visit->slab.cache].shared;
	struct shm_slab *slab = &view->slabs[id];
	struct tally *tally = &sweep->tallies[visit->slab.cache * view->arena_count + visit->arena];
	uint32_t freezer = load_acquire(&slab->frozen_by);

	if (freezer && freezer != SHM_FROZEN_BY_DAEMON && client_is_dead(sweep, freezer))
		compare_swap(&slab->frozen_by, &freezer, 0);
	visit->debug = load_relaxed(&cache->debug);
	visit->for_dma = load_relaxed(&cache->flags) & SHM_CACHE_DMA;
	visit->takes_reads = load_relaxed(&cache->kind) != SHM_CACHE_SLABS ||
			     load_relaxed(&cache->usable_size) >= SMALLEST_DIRECT_READ;
	visit->described = slab_describe_record(sweep->heap, id, &visit->slab);
	visit_words(sweep, visit);
	if (visit->described.packed_granules && visit->free)
		store_ordered(&slab->gap, 0);
	/* An empty slab may be retired next, and with it any trace of a write after free. */
	if (visit->debug & SHM_DEBUG_STORED &&
	    !(sweep->pardoned_caches[visit->slab.cache / 64] & bit64(visit->slab.cache)) &&
	    (sweep->audits || visit->free == visit->slab.objects))
		sweep->damage += slab_audit(sweep->heap, id);
	if (visit->reclaimed)
		partial_mark(view, visit->slab.mark);
	else if (visit->free)
		partial_repair(view, visit->slab.mark);

	tally->active_objects += visit->active;
	tally->active_bytes += visit->active_bytes;
	tally->quarantined_objects += visit->quarantined;
	tally->deferred_objects += visit->deferred;
	if (visit->deferred && !visit->active && !visit->for_dma)
		tally->deferred_slab_bytes += (uint64_t)visit->slab.pages << SHM_PAGE_SHIFT;
	tally->has_free_objects |= visit->free && !load_relaxed(&slab->frozen_by);
	tally->cpu_objects += visit->on_cpu;
	tally->damaged_objects += visit->damaged;
	tally->checksum += visit->checksum + load_relaxed(&slab->takes);
	tally->full_slabs += visit->active == visit->slab.objects;
	tally->partial_slabs += visit->active && visit->active < visit->slab.objects;
	if (visit->free == visit->slab.objects) {
		tally->free_slabs++;
		tally->free_slab_bytes += (uint64_t)visit->slab.pages << SHM_PAGE_SHIFT;
		sweep->free_slabs.all[sweep->free_slabs.count++] =
			(struct swept_slab){ id, visit->reclaimed };
	}
}
