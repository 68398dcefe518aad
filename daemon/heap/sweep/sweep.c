#include "daemon/heap/sweep/sweep.h"

#include "base/clock.h"

#include <errno.h>
#include <string.h>

/* Adds the slab's words that are on CPU lists to be drained, and returns whether it added any. */
static bool slab_needs_drain(struct sweep *sweep, const struct scan *scan)
{
	uint32_t cache = scan->slab.cache;
	bool all = bitmap_test(sweep->plan.drained_caches, cache);
	bool found = false;

	if (!all && !bitmap_test(sweep->plan.reaped_caches, cache))
		return false;
	for (uint32_t number = 0; number < scan->slab.objects; number++) {
		uint64_t word = load_relaxed(&scan->words[number]);

		if (word_kind(word) == HOLDER_CPU &&
		    (all || (word_id(word) < sweep->view->cpu_count &&
			     sweep->catalog->caches[cache].lists[word_id(word)].idle))) {
			drain_add(&sweep->drain, word_id(word), scan->first_word + number,
				  scan->slab.mark);
			found = true;
		}
	}
	return found;
}

static void sweep_reset(struct sweep *sweep)
{
	memset(sweep->counts, 0,
	       (size_t)sweep->plan.cache_count * sweep->view->arena_count * sizeof(*sweep->counts));
	usage_clear(&sweep->usage);
	sweep->damage = 0;
	sweep->quarantine_ends_at = 0;
	sweep->free_slabs.count = 0;
	sweep->draining.count = 0;
	for (uint32_t slot = 0; sweep->plan.probes && slot < sweep->plan.client_count; slot++)
		if (bitmap_test(sweep->plan.attached, slot) &&
		    client_probe(sweep->client_locks, sweep->view, slot))
			bitmap_set(sweep->plan.ended, slot);
}

/* Clears the `exhausted` mark of every pool. Calls that may not wait take that mark as final, but a
 * killed client's memory comes back when its quarantine ends. */
static void refusals_withdraw(const struct sweep *sweep)
{
	const struct shm_view *view = sweep->view;

	for (size_t at = 0; at < (size_t)sweep->plan.cache_count * view->arena_count; at++)
		if (load_relaxed(&view->pools[at].exhausted))
			store_relaxed(&view->pools[at].exhausted, 0);
}

static void deaths_classify(struct sweep *sweep)
{
	sweep->now = clock_now();
	sweep->found_killed = false;
	memset(sweep->disconnected, 0, sizeof(sweep->disconnected));
	for (uint32_t slot = 0; slot < sweep->plan.client_count; slot++) {
		if (!bitmap_test(sweep->plan.ended, slot))
			continue;
		if (load_acquire(&sweep->view->clients[slot].disconnected))
			bitmap_set(sweep->disconnected, slot);
		else
			sweep->found_killed = true;
	}
	if (sweep->found_killed)
		refusals_withdraw(sweep);
}

static void broadcasts_suspect(struct sweep *sweep)
{
	const uint64_t *shared = sweep->view->header->broadcast_caches;
	uint64_t caches[SHM_MAX_CACHES / 64];
	uint64_t any = 0;
	struct scan scan;

	for (size_t at = 0; at < ARRAY_SIZE(caches); at++)
		any |= caches[at] = load_ordered(&shared[at]);
	for (uint32_t id = 1;
	     any && id < sweep->plan.slab_count && !load_relaxed(&sweep->cancelled); id++)
		if (scan_begin(sweep, id, &scan) && bitmap_test(caches, scan.slab.cache))
			held_suspect(&sweep->held, scan.first_word, scan.slab.objects);
}

/* Brings the state words into line with the hold tables and the rings, so that the slab scan can
 * act on the words alone. */
static void sweep_prepare(struct sweep *sweep)
{
	for (uint32_t slot = 0; slot < sweep->plan.client_count; slot++) {
		if (bitmap_test(sweep->plan.ended, slot))
			held_forget(&sweep->held, slot);
		sweep->holds[slot] = (uint16_t)held_count(&sweep->held, slot);
	}
	broadcasts_suspect(sweep);
	queues_survey(sweep->catalog, &sweep->queues);
	held_reset_counts(&sweep->held);
}

void sweep_run(void *context)
{
	struct sweep *sweep = context;
	int64_t started = clock_read(CLOCK_THREAD_CPUTIME_ID);
	struct scan scan;

	sweep_reset(sweep);
	deaths_classify(sweep);
	sweep_prepare(sweep);
	for (uint32_t id = 1; id < sweep->plan.slab_count && !load_relaxed(&sweep->cancelled);
	     id++) {
		if (!scan_begin(sweep, id, &scan))
			continue;
		if (slab_needs_drain(sweep, &scan))
			sweep->draining.all[sweep->draining.count++] =
				(struct swept_slab){ .id = id };
		else
			scan_run(sweep, &scan);
	}
	drain_run(&sweep->drain);
	for (size_t at = 0; at < sweep->draining.count; at++)
		if (scan_begin(sweep, sweep->draining.all[at].id, &scan))
			scan_run(sweep, &scan);
	usage_finish(&sweep->usage);
	sweep->cost = clock_read(CLOCK_THREAD_CPUTIME_ID) - started;
}

int sweep_init(struct sweep *sweep, const struct registry *registry)
{
	const struct storage *storage = registry->storage;
	uint64_t slabs = storage_capacity(storage, SHM_REGION_SLABS);

	sweep->catalog = &registry->slabs->catalog;
	sweep->ledger = registry->ledger;
	sweep->view = registry->view;
	sweep->settings = &storage->settings;
	sweep->client_locks = registry->clients.locks;
	sweep->held.view = sweep->view;
	sweep->held.tables = &storage->regions[SHM_REGION_HOLDS];
	sweep->drain.view = sweep->view;
	sweep->drain.possible_cpus = storage->topology.cpu_count;
	sweep->free_slabs.all = sparse_new(slabs, sizeof(struct swept_slab));
	sweep->draining.all = sparse_new(slabs, sizeof(struct swept_slab));
	sweep->counts = sparse_new((uint64_t)SHM_MAX_CACHES * sweep->view->arena_count,
				   sizeof(*sweep->counts));
	return sweep->counts && sweep->free_slabs.all && sweep->draining.all
		       ? usage_init(&sweep->usage)
		       : -ENOMEM;
}

void sweep_deinit(struct sweep *sweep)
{
	sparse_free(sweep->counts);
	usage_deinit(&sweep->usage);
	free(sweep->held.suspects);
	sparse_free(sweep->free_slabs.all);
	sparse_free(sweep->draining.all);
}
