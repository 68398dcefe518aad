/* The course of a sweep: which slabs it scans, and what it leaves for its end. */
#include "daemon/heap/sweep/sweep.h"

#include "daemon/heap/sweep/reclaim.h"
#include "shm/footprint.h"
#include "shm/hold.h"

#include <errno.h>

enum {
	/* This bounds the memory for suspects, at the cost of one more search of all readers. */
	MOST_SUSPECTS = 1 << 20,
	RANGE_WORDS = 1 << SHM_RANGE_SHIFT,
};

static bool is_cancelled(const struct sweep *sweep)
{
	return load_relaxed(&sweep->common->cancelled);
}

/* Adds the slab's words that are on CPU lists to be drained, and returns whether it added any. */
static bool scan_add_to_drain(const struct scan *scan)
{
	struct sweep *sweep = scan->sweep;
	const struct sweep_common *common = sweep->common;
	uint32_t cache = scan->slab.cache;
	bool all = bitmap_test(sweep->plan.drained_caches, cache);
	size_t before = sweep->drain.count;

	if (!all && !bitmap_test(sweep->plan.reaped_caches, cache))
		return false;
	for (const struct span *span = sweep->spans; span < sweep->spans + scan->span_count;
	     span++) {
		uint32_t cpu = word_id(span->holder);

		if (word_kind(span->holder) != HOLDER_CPU ||
		    !(all || (cpu < common->view->cpu_count &&
			      common->catalog->caches[cache].lists[cpu].idle)))
			continue;
		for (uint32_t at = 0; at < span->count; at++)
			drain_add(&sweep->drain, cpu, scan->described.first_word + span->first + at,
				  scan->slab.mark);
	}
	return sweep->drain.count > before;
}

/* Has the slab counted last. A slab may be added several times. */
static bool slab_postpone(struct sweep *sweep, uint32_t id, bool reclaimed)
{
	return swept_slabs_add(&sweep->postponed,
			       (struct swept_slab){ .id = id, .reclaimed = reclaimed });
}

static void lent_settle(struct sweep *sweep)
{
	struct scan scan;

	held_search(&sweep->common->held, &sweep->lent);
	for (size_t at = 0; at < sweep->lent.count; at++) {
		const struct suspect *suspect = &sweep->lent.all[at];

		if (suspect->is_held || !scan_begin_at(sweep, suspect->index, &scan))
			continue;
		scan_settle(&scan, suspect);
		if (!sweep->postponed.count ||
		    sweep->postponed.all[sweep->postponed.count - 1].id != scan.id ||
		    !sweep->postponed.all[sweep->postponed.count - 1].reclaimed)
			slab_postpone(sweep, scan.id, true);
	}
	sweep->lent.count = 0;
}

/* A reclaim may come to a slab in several ways, so it postpones every count. */
static void slab_sweep(struct sweep *sweep, uint32_t id)
{
	struct scan scan;

	if (!scan_begin(sweep, id, &scan))
		return;
	scan_read(&scan);

	bool waits = scan_reclaim(&scan) || sweep->plan.kind == SWEEP_RECLAIM;

	waits |= scan_add_to_drain(&scan);
	if (!waits || !slab_postpone(sweep, id, scan.reclaimed))
		scan_count(&scan);
	if (sweep->lent.count >= MOST_SUSPECTS)
		lent_settle(sweep);
}

static int swept_compare(const void *left, const void *right)
{
	return COMPARE(((const struct swept_slab *)left)->id,
		       ((const struct swept_slab *)right)->id);
}

static void postponed_count(struct sweep *sweep)
{
	struct swept_slabs *slabs = &sweep->postponed;
	bool reclaimed = false;
	struct scan scan;

	if (slabs->count)
		qsort(slabs->all, slabs->count, sizeof(*slabs->all), swept_compare);
	for (size_t at = 0; at < slabs->count; at++) {
		reclaimed |= slabs->all[at].reclaimed;
		if (at + 1 < slabs->count && slabs->all[at + 1].id == slabs->all[at].id)
			continue;
		if (scan_begin(sweep, slabs->all[at].id, &scan)) {
			scan.reclaimed = reclaimed;
			scan_read(&scan);
			scan_count(&scan);
		}
		reclaimed = false;
	}
	swept_slabs_clear(slabs);
}

/* Reclaims. */

static bool names_ended(const struct sweep *sweep, uint32_t holder)
{
	return word_names_client(holder) &&
	       bitmap_test(sweep->plan.ended, word_id(holder) % SHM_MAX_CLIENTS);
}

/* Most slabs in a footprint are other clients', and this passes them by quickly. */
static bool run_names_ended(const struct sweep *sweep, uint32_t id, const struct ledger_run *run)
{
	const struct shm_view *view = sweep->common->view;
	const uint64_t *words = &view->words[run->first_word];
	bool found = names_ended(sweep, load_relaxed(&view->slabs[id].frozen_by));

	for (uint32_t at = 0; !found && at < run->lines * SHM_LINE_WORDS; at++)
		found = names_ended(sweep, (uint32_t)load_acquire(&words[at]));
	return found;
}

/* `*next` is the first word that no earlier range has covered. */
static void range_sweep(struct sweep *sweep, uint64_t range, bool has_strays, uint64_t *next)
{
	const struct sweep_common *common = sweep->common;
	uint64_t limit = load_acquire(&common->view->limits->words);
	uint64_t end = MIN((range + 1) * RANGE_WORDS, limit);

	for (uint64_t index = has_strays ? range * RANGE_WORDS : MAX(*next, range * RANGE_WORDS);
	     index < end; index = *next) {
		uint32_t id = catalog_find(common->catalog, (uint32_t)index);
		const struct ledger_run *run = ledger_at(common->ledger, LEDGER_RUNS, id);

		*next = id ? run->first_word + (uint64_t)run->lines * SHM_LINE_WORDS
			   : index + SHM_LINE_WORDS;
		if (id && (has_strays || run_names_ended(sweep, id, run)))
			slab_sweep(sweep, id);
	}
}

static void hold_ended(void *context, uint32_t index)
{
	struct sweep *sweep = context;
	const struct shm_view *view = sweep->common->view;
	uint64_t word = view_has_word(view, index) ? load_ordered(&view->words[index]) : 0;

	if (word_awaits_readers(word))
		suspects_add(&sweep->lent, index, word, (uint32_t)word);
	if (sweep->lent.count >= MOST_SUSPECTS)
		lent_settle(sweep);
}

/* Ends the client's holds, and adds its footprint to `ranges`. */
static void client_gather(struct sweep *sweep, uint32_t slot, uint64_t *ranges, uint32_t parts)
{
	const struct shm_view *view = sweep->common->view;
	const struct shm_footprint *footprint = view_footprint(view, slot);
	bool killed = !load_acquire(&view->clients[slot].disconnected);

	sweep->found_killed |= killed;
	if (killed && !sweep->has_killed_reader && hold_levels(view, slot)) {
		sweep->has_killed_reader = true;
		__atomic_add_fetch(&sweep->common->killed_readers, 1, __ATOMIC_SEQ_CST);
	}
	held_forget(&sweep->common->held, slot, hold_ended, sweep);
	for (uint32_t at = 0; at < SHM_NOTES; at++)
		hold_ended(sweep, load_relaxed(&footprint->lent[at]));
	for (uint32_t part = 0; part < parts; part++)
		ranges[part] |= load_ordered(&footprint->ranges[part]);
}

static void reclaim_run(struct sweep *sweep)
{
	const struct shm_view *view = sweep->common->view;
	uint32_t parts = footprint_parts(load_acquire(&view->limits->words));
	uint64_t ranges[SHM_MAX_RANGES / 64];
	uint64_t next = 0;

	memset(ranges, 0, parts * sizeof(*ranges));
	BITMAP_FOREACH(slot, sweep->plan.ended)
		client_gather(sweep, slot, ranges, parts);
	for (uint32_t part = 0; part < parts && !is_cancelled(sweep); part++) {
		uint64_t *shared = &view_strays(view)->ranges[part];
		uint64_t strays =
			sweep->plan.takes_strays && load_ordered(shared) ? exchange(shared, 0) : 0;

		for (uint64_t bits = ranges[part] | strays; bits; bits &= bits - 1)
			range_sweep(sweep, part * 64 + lowest_bit(bits), strays & bits & -bits,
				    &next);
	}
	for (size_t at = 0; at < sweep->plan.due.count && !is_cancelled(sweep); at++)
		slab_sweep(sweep, sweep->plan.due.all[at].id);
}

/* Sweeps of caches. A leaf may have moved to another cache since the plan was made. */

static void caches_run(struct sweep *sweep)
{
	const struct sweep_common *common = sweep->common;

	for (size_t at = 0; at < sweep->plan.leaf_count * 64 && !is_cancelled(sweep); at++) {
		uint32_t id = catalog_slab_at(common->catalog, sweep->plan.leaves[at / 64] << 6 |
								       (uint32_t)(at % 64));
		const struct ledger_slab *slab = ledger_at(common->ledger, LEDGER_SLABS, id);

		if (id && bitmap_test(sweep->caches, load_relaxed(&slab->cache) % SHM_MAX_CACHES))
			slab_sweep(sweep, id);
	}
}

/* Audits. */

/* Brings the state words into line with the rings, so that the scan can act on the words alone. */
static void rings_audit(struct sweep *sweep)
{
	const struct shm_view *view = sweep->common->view;
	uint64_t caches[SHM_MAX_CACHES / 64];
	struct suspects broadcasts = { 0 };
	uint64_t any = 0;
	struct scan scan;

	for (size_t at = 0; at < ARRAY_SIZE(caches); at++)
		any |= caches[at] = load_ordered(&view->header->broadcast_caches[at]);
	for (uint32_t id = 1; any && id < sweep->plan.slab_count && !is_cancelled(sweep); id++)
		if (scan_begin(sweep, id, &scan) && bitmap_test(caches, scan.slab.cache))
			broadcasts_suspect(view, &broadcasts, scan.described.first_word,
					   scan.slab.objects);
	held_search(&sweep->common->held, &broadcasts);
	queues_survey(sweep, false);
	broadcasts_reset(view, &broadcasts);
	free(broadcasts.all);
}

/* A sender may have sent and died since the rings were surveyed, so the survey goes on first. Its
 * program is not known any more. */
static void unsent_undo(struct sweep *sweep)
{
	size_t count = sweep->sent.count;
	struct scan scan;

	if (count)
		queues_survey(sweep, true);
	for (size_t at = 0; at < count; at++) {
		struct suspect suspect = sweep->sent.all[at];
		uint64_t *word = &sweep->common->view->words[suspect.index];

		if (compare_swap(word, &suspect.word, word_unsend(suspect.word, 0)) &&
		    scan_begin_at(sweep, suspect.index, &scan)) {
			scan_read(&scan);
			scan_reclaim(&scan);
			slab_postpone(sweep, scan.id, true);
		}
	}
}

static void audit_run(struct sweep *sweep)
{
	usage_clear(sweep->usage);
	held_measure(&sweep->common->held);
	rings_audit(sweep);
	for (uint32_t id = 1; id < sweep->plan.slab_count && !is_cancelled(sweep); id++)
		slab_sweep(sweep, id);
	unsent_undo(sweep);
}

static void scratch_free(struct sweep *sweep)
{
	free(sweep->lent.all);
	free(sweep->sent.all);
	free(sweep->ending.all);
	sweep->lent = sweep->sent = sweep->ending = (struct suspects){ 0 };
	free(sweep->plan.leaves);
	sweep->plan.leaves = NULL;
	swept_slabs_clear(&sweep->plan.due);
}

void sweep_run(void *context)
{
	struct sweep *sweep = context;
	int64_t started = clock_read(CLOCK_THREAD_CPUTIME_ID);

	sweep->damage = 0;
	sweep->found_killed = false;
	sweep->has_killed_reader = false;
	if (sweep->plan.kind == SWEEP_RECLAIM)
		reclaim_run(sweep);
	else if (sweep->plan.kind == SWEEP_CACHES)
		caches_run(sweep);
	else
		audit_run(sweep);
	lent_settle(sweep);
	groups_end(sweep);
	if (sweep->has_killed_reader)
		__atomic_sub_fetch(&sweep->common->killed_readers, 1, __ATOMIC_SEQ_CST);
	drain_run(&sweep->drain);
	postponed_count(sweep);
	if (sweep->usage) {
		readers_count(sweep);
		usage_finish(sweep->usage);
	}
	scratch_free(sweep);
	sweep->cost = clock_read(CLOCK_THREAD_CPUTIME_ID) - started;
}

void sweep_common_init(struct sweep_common *common, struct registry *registry)
{
	const struct storage *storage = registry->storage;

	*common = (struct sweep_common){
		.catalog = &registry->slabs->catalog,
		.ledger = registry->ledger,
		.view = registry->view,
		.settings = &storage->settings,
		.clients = registry->clients.all,
		.ring_locks = registry->channels.ring_locks,
		.possible_cpus = storage->topology.cpu_count,
		.held = { .view = registry->view, .tables = &storage->regions[SHM_REGION_HOLDS] },
	};
}

int sweep_init(struct sweep *sweep, struct sweep_common *common)
{
	sweep->common = common;
	sweep->drain.view = common->view;
	sweep->drain.possible_cpus = common->possible_cpus;
	sweep->pools = sparse_new((uint64_t)SHM_MAX_CACHES * common->view->arena_count,
				  sizeof(*sweep->pools));
	return sweep->pools ? 0 : -ENOMEM;
}

void sweep_deinit(struct sweep *sweep)
{
	scratch_free(sweep);
	sparse_free(sweep->pools);
	swept_slabs_clear(&sweep->free_slabs);
	swept_slabs_clear(&sweep->quarantined);
}
