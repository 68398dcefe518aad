/* The sweep's scan of one slab. It reclaims objects whose holders are gone, and counts the rest. */
#include "base/probe.h"
#include "daemon/heap/sweep/quarantine.h"
#include "daemon/heap/sweep/reclaim.h"
#include "daemon/heap/sweep/sweep.h"
#include "shm/packed.h"
#include "shm/partial.h"

/* Returns whether the holder's slot, which must be in use, now belongs to another client. */
static bool slot_was_reused(const struct sweep *sweep, uint32_t holder)
{
	const struct ledger_client *client =
		ledger_at(sweep->ledger, LEDGER_CLIENTS, word_id(holder) % SHM_MAX_CLIENTS);

	return word_id(load_relaxed(&client->owner)) != word_id(holder);
}

static bool client_is_dead(const struct sweep *sweep, uint32_t holder)
{
	uint32_t slot = word_id(holder) % SHM_MAX_CLIENTS;

	return !ledger_is_used(sweep->ledger, LEDGER_CLIENTS, slot) ||
	       bitmap_test(sweep->plan.ended, slot) || slot_was_reused(sweep, holder);
}

/* Returns whether a holder that is gone may have left I/O in flight. Nothing records who last held
 * an object that has no owner, so any client that this sweep finds killed counts as that reader. */
static bool holder_was_killed(const struct sweep *sweep, uint32_t holder)
{
	if (word_kind(holder) == HOLDER_LENT || word_is_held_in_quarantine(holder))
		return sweep->found_killed;
	if (!word_is_allocated(holder) || word_kind(holder) == HOLDER_CHANNEL)
		return false;
	return !bitmap_test(sweep->disconnected, word_id(holder) % SHM_MAX_CLIENTS) ||
	       slot_was_reused(sweep, holder);
}

/* Changes the holder to `next` in each word that still has `holder`. A plain store suffices, since
 * nobody else may write such a word. */
static void words_reclaim(uint64_t *words, uint32_t count, uint32_t holder, uint32_t next)
{
	for (uint64_t *word = words; word < words + count; word++) {
		uint64_t seen = load_acquire(word);

		if ((uint32_t)seen == holder)
			store_release(word, word_renew(seen & WORD_GENERATION_MASK, next));
	}
}

static void range_count(struct sweep *sweep, struct scan *scan, uint32_t first, uint32_t count,
			uint32_t owner)
{
	uint64_t bytes = scan->described.packed_granules ? 0 : count * scan->slab.stride;

	for (uint32_t number = first; scan->described.packed_granules && number < first + count;
	     number++)
		bytes += slab_extent(sweep->view, &scan->described, number).size;
	usage_add(&sweep->usage, owner, scan->slab.cache, (struct amount){ count, bytes });
	scan->active += count;
	scan->active_bytes += bytes;
}

static uint32_t program_owner(const struct sweep *sweep, uint32_t tag)
{
	return USAGE_PROGRAMS + (tag <= ledger_get(sweep->ledger, LEDGER_PROGRAMS) ? tag : 0);
}

static void range_count_quarantined(struct sweep *sweep, struct scan *scan, uint32_t first,
				    uint32_t count, uint32_t holder)
{
	int64_t end = quarantine_end(sweep->settings, sweep->now, holder);

	sweep->quarantine_ends_at = MIN(sweep->quarantine_ends_at ?: end, end);
	if (!word_is_deferred(holder))
		scan->quarantined += count;
	else if (holder & HOLDER_HELD)
		range_count(sweep, scan, first, count, USAGE_LENT);
	else
		scan->deferred += count;
}

/* Counts objects by the holder that reclaiming has left them with. */
static void range_count_reclaimed(struct sweep *sweep, struct scan *scan, uint32_t first,
				  uint32_t count, uint32_t holder)
{
	if (word_kind(holder) == HOLDER_QUARANTINED) {
		range_count_quarantined(sweep, scan, first, count, holder);
	} else if (word_kind(holder) == HOLDER_LENT) {
		range_count(sweep, scan, first, count, USAGE_LENT);
	} else {
		scan->reclaimed = true;
		scan->free += word_kind(holder) == HOLDER_FREE ? count : 0;
	}
}

static struct reclaim reclaim_describe(struct sweep *sweep, const struct scan *scan,
				       uint32_t number, uint32_t holder)
{
	uint64_t room = slab_extent(sweep->view, &scan->described, number).size;

	return (struct reclaim){
		.catalog = sweep->catalog,
		.settings = sweep->settings,
		.held = &sweep->held,
		.id = scan->id,
		.now = sweep->now,
		.debugged = scan->debug,
		.for_dma = scan->for_dma,
		.killed = holder_was_killed(sweep, holder),
		.takes_reads = scan->takes_reads && room >= SMALLEST_DIRECT_READ,
	};
}

static void range_reclaim(struct sweep *sweep, struct scan *scan, uint32_t first, uint32_t count,
			  uint32_t holder)
{
	bool lent = word_kind(holder) == HOLDER_LENT;

	if (!lent && !word_is_deferred(holder))
		PROBE(slubd, reclaim, scan->slab.cache,
		      word_names_client(holder) ? word_id(holder) : 0, count);
	if (scan->debug || scan->for_dma || scan->described.packed_granules || lent ||
	    holder & HOLDER_HELD || word_is_shared(holder)) {
		for (uint32_t number = first; number < first + count; number++) {
			struct reclaim reclaim = reclaim_describe(sweep, scan, number, holder);

			range_count_reclaimed(
				sweep, scan, number, 1,
				reclaim_word(&reclaim, scan->first_word + number, holder));
		}
		return;
	}

	uint32_t next = quarantine_holder(sweep->settings, sweep->now, false,
					  scan->takes_reads && holder_was_killed(sweep, holder))
				?: holder_make(HOLDER_FREE, 0);

	words_reclaim(scan->words + first, count, holder, next);
	range_count_reclaimed(sweep, scan, first, count, next);
}

static void range_reclaim_holds(struct sweep *sweep, struct scan *scan, uint32_t first,
				uint32_t count, uint32_t holder)
{
	for (uint32_t number = first; number < first + count; number++) {
		struct reclaim reclaim = reclaim_describe(sweep, scan, number, holder);

		range_count_reclaimed(sweep, scan, number, 1,
				      reclaim_holds(&reclaim, scan->first_word + number));
	}
}

/* Gives persistent objects back to the program of their sender, who died before it had queued
 * them. */
static void range_restore(struct sweep *sweep, struct scan *scan, uint32_t first, uint32_t count,
			  uint32_t holder)
{
	const struct ledger *ledger = sweep->ledger;
	uint32_t slot = word_id(holder) % SHM_MAX_CLIENTS;
	struct ledger_client client;
	uint32_t tag =
		ledger_is_used(ledger, LEDGER_CLIENTS, slot) &&
				ledger_read(ledger, LEDGER_CLIENTS, slot, &client) == LEDGER_LIVE
			? client.program
			: 0;

	for (uint64_t *word = scan->words + first; word < scan->words + first + count; word++) {
		uint64_t seen = load_acquire(word);

		for (int tries = 0; tries < WORD_TRIES && word_holder(seen) == word_holder(holder);
		     tries++)
			if (compare_swap(word, &seen,
					 word_share(seen, holder_make(HOLDER_HEAP, tag))))
				break;
	}
	range_count(sweep, scan, first, count, program_owner(sweep, tag));
}

/* Returns whether the sweep should free words with this holder, once no reader holds their
 * objects. */
static bool holder_is_gone(const struct sweep *sweep, uint32_t holder)
{
	switch (word_kind(holder)) {
	case HOLDER_DYING:
		return true;
	case HOLDER_LENT:
		return !word_id(holder);
	case HOLDER_QUARANTINED:
		return quarantine_end(sweep->settings, sweep->now, holder) == sweep->now;
	case HOLDER_CHANNEL:
		return word_id(holder) < SHM_MAX_CHANNELS &&
		       bitmap_test(sweep->queues.destroyed, word_id(holder));
	default:
		return (word_names_client(holder) || word_kind(holder) == HOLDER_SENT) &&
		       client_is_dead(sweep, holder);
	}
}

/* Reclaims or counts `count` neighbouring words that had the same holder when they were read. */
static void range_scan(struct sweep *sweep, struct scan *scan, uint32_t first, uint32_t count,
		       uint32_t holder)
{
	scan->checksum += (uint64_t)holder * (first + 1);
	if (word_kind(holder) == HOLDER_FREE) {
		scan->free += count;
	} else if (word_kind(holder) == HOLDER_CPU) {
		scan->on_cpu += count;
	} else if (word_kind(holder) == HOLDER_HEAP) {
		range_count(sweep, scan, first, count, program_owner(sweep, word_id(holder)));
	} else if (word_kind(holder) == HOLDER_DAMAGED) {
		/* Damaged objects stay set aside, unless they keep a cache from being destroyed. */
		if (!bitmap_test(sweep->plan.doomed_caches, scan->slab.cache))
			return;
		words_reclaim(scan->words + first, count, holder, holder_make(HOLDER_FREE, 0));
		scan->free += count;
	} else if (word_kind(holder) == HOLDER_SENT_PERSISTENT && client_is_dead(sweep, holder)) {
		range_restore(sweep, scan, first, count, holder);
	} else if (holder_is_gone(sweep, holder)) {
		range_reclaim(sweep, scan, first, count, holder);
	} else if (word_is_held_in_quarantine(holder)) {
		range_reclaim_holds(sweep, scan, first, count, holder);
	} else if (word_kind(holder) == HOLDER_QUARANTINED) {
		range_count_quarantined(sweep, scan, first, count, holder);
	} else if (word_is_queued(holder)) {
		range_count(sweep, scan, first, count, USAGE_QUEUED);
	} else if (word_kind(holder) == HOLDER_LENT) {
		range_count(sweep, scan, first, count, USAGE_LENT);
	} else if (word_names_client(holder)) {
		range_count(sweep, scan, first, count, word_id(holder) % SHM_MAX_CLIENTS);
	}
}

/* Returns whether every word of a cache line has `holder`, and if so adds the words to `*sum`. Most
 * lines are uniform, so this reads the whole line without a branch. */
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

static void scan_words(struct sweep *sweep, struct scan *scan)
{
	const uint64_t *words = scan->words;
	uint32_t objects = scan->slab.objects;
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
		range_scan(sweep, scan, first, end - first, holder);
	}
	scan->checksum += sum;
}

bool scan_begin(const struct sweep *sweep, uint32_t id, struct scan *scan)
{
	const struct ledger_run *run = ledger_at(sweep->ledger, LEDGER_RUNS, id);

	*scan = (struct scan){ .words = &sweep->view->words[run->first_word],
			       .id = id,
			       .first_word = run->first_word,
			       .arena = run->arena };
	return ledger_read(sweep->ledger, LEDGER_SLABS, id, &scan->slab) == LEDGER_LIVE &&
	       scan->slab.cache < sweep->plan.cache_count &&
	       scan->slab.objects <= run->lines * SHM_LINE_WORDS;
}

void scan_run(struct sweep *sweep, struct scan *scan)
{
	uint32_t id = scan->id;
	const struct shm_view *view = sweep->view;
	const struct shm_cache *cache = &sweep->catalog->caches[scan->slab.cache].shared;
	struct shm_slab *slab = &view->slabs[id];
	struct pool_counts *counts =
		&sweep->counts[scan->slab.cache * view->arena_count + scan->arena];
	uint32_t freezer = load_acquire(&slab->frozen_by);

	if (freezer && freezer != SHM_FROZEN_BY_DAEMON && client_is_dead(sweep, freezer))
		compare_swap(&slab->frozen_by, &freezer, 0);
	scan->debug = load_relaxed(&cache->debug);
	scan->for_dma = load_relaxed(&cache->flags) & SHM_CACHE_DMA;
	scan->takes_reads = load_relaxed(&cache->kind) != SHM_CACHE_SLABS ||
			    load_relaxed(&cache->usable_size) >= SMALLEST_DIRECT_READ;
	scan->described = catalog_describe(sweep->catalog, id, &scan->slab);
	scan_words(sweep, scan);
	/* An empty slab is always audited, since retiring it would erase the traces of a write
	 * after free. */
	if (scan->debug & SHM_DEBUG_STORED &&
	    !bitmap_test(sweep->plan.doomed_caches, scan->slab.cache) &&
	    (sweep->plan.audits || scan->free == scan->slab.objects))
		sweep->damage += slab_audit(sweep->catalog, id);
	if (scan->described.packed_granules)
		packed_repair(view, id, &scan->described);
	else if (scan->reclaimed)
		partial_mark(view, scan->slab.mark);
	else if (scan->free)
		partial_repair(view, scan->slab.mark);

	counts->active_objects += scan->active;
	counts->active_bytes += scan->active_bytes;
	counts->quarantined_objects += scan->quarantined;
	counts->deferred_objects += scan->deferred;
	if (scan->deferred && !scan->active && !scan->for_dma)
		counts->deferred_slab_bytes += (uint64_t)scan->slab.pages << SHM_PAGE_SHIFT;
	counts->has_free_objects |= scan->free && !load_relaxed(&slab->frozen_by);
	counts->cpu_objects += scan->on_cpu;
	counts->checksum += scan->checksum + load_relaxed(&slab->takes);
	counts->full_slabs += scan->active == scan->slab.objects;
	counts->partial_slabs += scan->active && scan->active < scan->slab.objects;
	if (scan->free == scan->slab.objects) {
		counts->free_slabs++;
		counts->free_slab_bytes += (uint64_t)scan->slab.pages << SHM_PAGE_SHIFT;
		sweep->free_slabs.all[sweep->free_slabs.count++] =
			(struct swept_slab){ id, scan->reclaimed };
	}
}
