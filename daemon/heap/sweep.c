#include "base/clock.h"
#include "base/probe.h"
#include "daemon/heap/grant.h"
#include "daemon/heap/reclaim.h"
#include "daemon/heap/state.h"
#include "shm/partial.h"

#include <errno.h>
#include <string.h>

/* One slab, as it is being walked. */
struct visit {
	struct ledger_slab slab;
	uint64_t *words;
	uint32_t id;
	uint32_t debug; /* of its cache */
	bool for_dma;
	struct shm_slab described;
	uint64_t active_bytes;
	uint32_t first_word;
	uint32_t arena;
	uint32_t free;
	uint32_t on_cpu;
	uint32_t active;
	uint32_t damaged;
	uint32_t quarantined;
	uint64_t checksum;
	bool reclaimed;
};

static bool client_is_dead(const struct sweep *sweep, uint32_t holder)
{
	const struct ledger *ledger = &sweep->heap->ledger;
	uint32_t slot = word_id(holder) % SHM_MAX_CLIENTS;

	if (!ledger_is_used(ledger, LEDGER_CLIENTS, slot) || sweep->ended[slot / 64] & bit64(slot))
		return true;

	const struct ledger_client *client = ledger_at(ledger, LEDGER_CLIENTS, slot);

	return word_id(load_relaxed(&client->owner)) != word_id(holder);
}

/* Frees those of the words that still have `holder`, which nobody else may write. */
static void words_reclaim(uint64_t *words, uint32_t count, uint32_t holder)
{
	for (uint64_t *word = words; word < words + count; word++) {
		uint64_t seen = load_acquire(word);

		if ((uint32_t)seen == holder)
			store_release(word, word_reset(seen, HOLDER_FREE));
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

static void object_reclaim(struct sweep *sweep, struct visit *visit, uint32_t number,
			   uint32_t holder)
{
	struct reclaim reclaim = { sweep->heap, &sweep->held, visit->id, visit->debug,
				   visit->for_dma };
	enum holder_kind kind = reclaim_word(&reclaim, visit->first_word + number, holder);

	visit->reclaimed |= kind != HOLDER_LENT;
	visit->free += kind == HOLDER_FREE;
	visit->damaged += kind == HOLDER_DAMAGED;
	visit->quarantined += kind == HOLDER_QUARANTINED;
	if (kind == HOLDER_LENT)
		stretch_count(sweep, visit, number, 1, HOLDINGS_LENT);
}

static void stretch_reclaim(struct sweep *sweep, struct visit *visit, uint32_t first,
			    uint32_t count, uint32_t holder)
{
	bool lent = word_kind(holder) == HOLDER_LENT;

	if (!lent)
		PROBE(slubd, reclaim, visit->slab.cache,
		      word_names_client(holder) ? word_id(holder) : 0, count);
	if (visit->debug || visit->for_dma || lent || holder & HOLDER_HELD ||
	    word_is_shared(holder)) {
		for (uint32_t number = first; number < first + count; number++)
			object_reclaim(sweep, visit, number, holder);
		return;
	}
	words_reclaim(visit->words + first, count, holder);
	visit->reclaimed = true;
	visit->free += count;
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
		return quarantine_is_over(sweep->heap, holder);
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
	words_reclaim(visit->words + first, count, holder);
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
	} else if (word_kind(holder) == HOLDER_QUARANTINED) {
		visit->quarantined += count;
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

static bool visit_begin(const struct sweep *sweep, uint32_t id, struct visit *visit)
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

static void slab_sweep(struct sweep *sweep, uint32_t id, struct visit *visit)
{
	const struct shm_view *view = &sweep->heap->view;
	struct shm_slab *slab = &view->slabs[id];
	struct tally *tally = &sweep->tallies[visit->slab.cache * view->arena_count + visit->arena];
	uint32_t freezer = load_acquire(&slab->frozen_by);

	if (freezer && freezer != SHM_FROZEN_BY_DAEMON && client_is_dead(sweep, freezer))
		compare_swap(&slab->frozen_by, &freezer, 0);
	visit->debug = load_relaxed(&sweep->heap->caches.all[visit->slab.cache].shared.debug);
	visit->for_dma = load_relaxed(&sweep->heap->caches.all[visit->slab.cache].shared.flags) &
			 SHM_CACHE_DMA;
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

/* Hands the slab's CPU words to the drain, and returns whether it has any. */
static bool slab_needs_drain(struct sweep *sweep, const struct visit *visit)
{
	uint32_t cache = visit->slab.cache;
	bool all = sweep->drained_caches[cache / 64] & bit64(cache);
	bool found = false;

	if (!all && !(sweep->reaped_caches[cache / 64] & bit64(cache)))
		return false;
	for (uint32_t number = 0; number < visit->slab.objects; number++) {
		uint64_t word = load_relaxed(&visit->words[number]);

		if (word_kind(word) == HOLDER_CPU &&
		    (all || (word_id(word) < sweep->heap->view.cpu_count &&
			     sweep->heap->caches.all[cache].lists[word_id(word)].idle))) {
			drain_add(&sweep->drain, word_id(word), visit->first_word + number,
				  visit->slab.mark);
			found = true;
		}
	}
	return found;
}

static void sweep_reset(struct sweep *sweep)
{
	const struct heap *heap = sweep->heap;

	memset(sweep->tallies, 0,
	       (size_t)sweep->cache_count * heap->view.arena_count * sizeof(*sweep->tallies));
	holdings_clear(&sweep->holdings);
	sweep->damage = 0;
	sweep->free_slabs.count = 0;
	sweep->draining.count = 0;
	for (uint32_t slot = 0; sweep->probes && slot < sweep->client_count; slot++)
		if (sweep->attached[slot / 64] & bit64(slot) && client_probe(heap, slot))
			sweep->ended[slot / 64] |= bit64(slot);
}

static void broadcasts_suspect(struct sweep *sweep)
{
	const uint64_t *shared = sweep->heap->view.header->broadcast_caches;
	uint64_t caches[SHM_MAX_CACHES / 64];
	uint64_t any = 0;
	struct visit visit;

	for (size_t at = 0; at < ARRAY_SIZE(caches); at++)
		any |= caches[at] = load_ordered(&shared[at]);
	for (uint32_t id = 1; any && id < sweep->slab_count && !load_relaxed(&sweep->cancelled);
	     id++)
		if (visit_begin(sweep, id, &visit) &&
		    caches[visit.slab.cache / 64] & bit64(visit.slab.cache))
			held_suspect(&sweep->held, visit.first_word, visit.slab.objects);
}

/* Brings the words into line with the tables of holds and the rings, for the walk to act on. */
static void sweep_prepare(struct sweep *sweep)
{
	for (uint32_t slot = 0; slot < sweep->client_count; slot++) {
		if (sweep->ended[slot / 64] & bit64(slot))
			held_forget(&sweep->held, slot);
		sweep->holds[slot] = (uint16_t)held_count(&sweep->held, slot);
	}
	broadcasts_suspect(sweep);
	queues_survey(sweep->heap, &sweep->queues);
	held_convict(&sweep->held);
}

void sweep_run(struct sweep *sweep)
{
	int64_t started = clock_read(CLOCK_THREAD_CPUTIME_ID);
	struct visit visit;

	sweep_reset(sweep);
	sweep_prepare(sweep);
	for (uint32_t id = 1; id < sweep->slab_count && !load_relaxed(&sweep->cancelled); id++) {
		if (!visit_begin(sweep, id, &visit))
			continue;
		if (slab_needs_drain(sweep, &visit))
			sweep->draining.all[sweep->draining.count++] =
				(struct swept_slab){ .id = id };
		else
			slab_sweep(sweep, id, &visit);
	}
	drain_run(&sweep->drain);
	for (size_t at = 0; at < sweep->draining.count; at++)
		if (visit_begin(sweep, sweep->draining.all[at].id, &visit))
			slab_sweep(sweep, sweep->draining.all[at].id, &visit);
	holdings_finish(&sweep->holdings);
	sweep->cost = clock_read(CLOCK_THREAD_CPUTIME_ID) - started;
}

static uint64_t slabs_bytes(const struct sweep *sweep)
{
	return sweep->heap->constants->format.regions[SHM_REGION_SLABS].count *
	       sizeof(struct swept_slab);
}

static uint64_t tallies_bytes(const struct sweep *sweep)
{
	return (uint64_t)SHM_MAX_CACHES * sweep->heap->arenas.count * sizeof(struct tally);
}

int sweep_init(struct sweep *sweep, const struct heap *heap)
{
	sweep->heap = heap;
	sweep->held.heap = heap;
	sweep->tallies = sparse_new(tallies_bytes(sweep));
	sweep->free_slabs.all = sparse_new(slabs_bytes(sweep));
	sweep->draining.all = sparse_new(slabs_bytes(sweep));
	sweep->drain =
		(struct drain){ .view = &heap->view, .possible_cpus = heap->topology.cpu_count };
	return sweep->tallies && sweep->free_slabs.all && sweep->draining.all
		       ? holdings_init(&sweep->holdings)
		       : -ENOMEM;
}

void sweep_deinit(struct sweep *sweep)
{
	if (!sweep->heap)
		return;
	sparse_free(sweep->tallies, tallies_bytes(sweep));
	holdings_deinit(&sweep->holdings);
	held_deinit(&sweep->held);
	sparse_free(sweep->free_slabs.all, slabs_bytes(sweep));
	sparse_free(sweep->draining.all, slabs_bytes(sweep));
}
