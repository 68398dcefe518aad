#include "base/clock.h"
#include "daemon/heap/state.h"
#include "daemon/heap/sweep/visit.h"

#include <errno.h>
#include <string.h>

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
	sweep->quarantine_ends_at = 0;
	sweep->free_slabs.count = 0;
	sweep->draining.count = 0;
	for (uint32_t slot = 0; sweep->probes && slot < sweep->client_count; slot++)
		if (sweep->attached[slot / 64] & bit64(slot) && client_probe(heap, slot))
			sweep->ended[slot / 64] |= bit64(slot);
}

/* Calls that may not wait take a refusal as final, but a quarantine's end will bring memory. */
static void refusals_withdraw(const struct sweep *sweep)
{
	const struct shm_view *view = &sweep->heap->view;

	for (size_t at = 0; at < (size_t)sweep->cache_count * view->arena_count; at++)
		if (load_relaxed(&view->pools[at].exhausted))
			store_relaxed(&view->pools[at].exhausted, 0);
}

static void deaths_classify(struct sweep *sweep)
{
	sweep->now = clock_now();
	sweep->found_killed = false;
	memset(sweep->disconnected, 0, sizeof(sweep->disconnected));
	for (uint32_t slot = 0; slot < sweep->client_count; slot++) {
		if (!(sweep->ended[slot / 64] & bit64(slot)))
			continue;
		if (load_acquire(&sweep->heap->view.clients[slot].disconnected))
			sweep->disconnected[slot / 64] |= bit64(slot);
		else
			sweep->found_killed = true;
	}
	if (sweep->found_killed)
		refusals_withdraw(sweep);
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
	deaths_classify(sweep);
	sweep_prepare(sweep);
	for (uint32_t id = 1; id < sweep->slab_count && !load_relaxed(&sweep->cancelled); id++) {
		if (!visit_begin(sweep, id, &visit))
			continue;
		if (slab_needs_drain(sweep, &visit))
			sweep->draining.all[sweep->draining.count++] =
				(struct swept_slab){ .id = id };
		else
			visit_run(sweep, &visit);
	}
	drain_run(&sweep->drain);
	for (size_t at = 0; at < sweep->draining.count; at++)
		if (visit_begin(sweep, sweep->draining.all[at].id, &visit))
			visit_run(sweep, &visit);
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
