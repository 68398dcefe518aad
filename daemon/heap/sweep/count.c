/* Counts one slab for a sweep, once nothing more is to be reclaimed in it, and counts the readers'
 * holds for the audit. */
#include "daemon/heap/sweep/quarantine.h"
#include "daemon/heap/sweep/reclaim.h"
#include "daemon/heap/sweep/sweep.h"
#include "shm/hold.h"
#include "shm/packed.h"
#include "shm/partial.h"

struct count {
	struct scan *scan;
	struct pool_counts *pool;
	uint32_t free;
	uint32_t active;
	uint32_t deferred;
	int64_t quarantine_ends_at;
};

static void span_count_active(struct count *count, struct span span, uint32_t owner)
{
	const struct scan *scan = count->scan;
	const struct shm_slab *slab = &scan->described;
	bool varies = slab->packed_granules || slab->length;
	uint64_t bytes = varies ? 0 : span.count * slab->stride;

	for (uint32_t at = 0; varies && at < span.count; at++)
		bytes += slab_extent(scan->sweep->common->view, slab, span.first + at).size;
	if (scan->sweep->usage)
		usage_add(scan->sweep->usage, owner, scan->slab.cache,
			  (struct amount){ span.count, bytes });
	count->active += span.count;
	count->pool->active_bytes += bytes;
	count->pool->ownerless_objects += owner >= USAGE_QUEUED ? span.count : 0;
}

static void span_count_quarantined(struct count *count, struct span span)
{
	int64_t end = quarantine_end(count->scan->sweep->common->settings, scan_now(count->scan),
				     span.holder);

	count->quarantine_ends_at = MIN(count->quarantine_ends_at ?: end, end);
	if (!word_is_deferred(span.holder))
		count->pool->quarantined_objects += span.count;
	else if (span.holder & HOLDER_HELD)
		span_count_active(count, span, USAGE_LENT);
	else
		count->deferred += span.count;
}

static void span_count(struct count *count, struct span span)
{
	const struct ledger *ledger = count->scan->sweep->common->ledger;
	uint32_t id = word_id(span.holder);

	if (word_names_client(span.holder))
		span_count_active(count, span, id % SHM_MAX_CLIENTS);
	else if (word_kind(span.holder) == HOLDER_FREE)
		count->free += span.count;
	else if (word_kind(span.holder) == HOLDER_CPU)
		count->pool->cpu_objects += span.count;
	else if (word_kind(span.holder) == HOLDER_HEAP)
		span_count_active(count, span,
				  USAGE_PROGRAMS +
					  (id <= ledger_get(ledger, LEDGER_PROGRAMS) ? id : 0));
	else if (word_is_queued(span.holder))
		span_count_active(count, span, USAGE_QUEUED);
	else if (word_is_in_map(span.holder))
		span_count_active(count, span, USAGE_MAPS);
	else if (word_kind(span.holder) == HOLDER_LENT)
		span_count_active(count, span, USAGE_LENT);
	else if (word_kind(span.holder) == HOLDER_QUARANTINED)
		span_count_quarantined(count, span);
}

/* Members count as their roots do. */
static void span_count_members(struct count *count, struct span span)
{
	const struct shm_view *view = count->scan->sweep->common->view;
	struct span run = { span.first, 0, 0 };
	uint64_t last = 0;

	for (uint16_t number = span.first; number < span.first + span.count; number++) {
		uint64_t word = load_relaxed(&count->scan->words[number]);

		if (!word_is_member(word) || !last || word_root(word) != word_root(last)) {
			if (run.count)
				span_count(count, run);
			run = (struct span){ number, 0, (uint32_t)group_owner(view, word) };
			last = word_is_member(word) ? word : 0;
		}
		run.count++;
	}
	span_count(count, run);
}

/* An empty slab is always checked, since retiring it would erase the traces of a write after free.
 */
static void guards_check(struct scan *scan, bool is_empty)
{
	struct sweep *sweep = scan->sweep;

	if (!(scan->debug & SHM_DEBUG_STORED) ||
	    bitmap_test(sweep->plan.doomed_caches, scan->slab.cache) ||
	    (!sweep->plan.checks_guards && !is_empty))
		return;
	pthread_mutex_lock(scan_lock(scan));
	sweep->damage += slab_check_guards(sweep->common->catalog, scan->id);
	pthread_mutex_unlock(scan_lock(scan));
}

static void mark_repair(const struct scan *scan, bool has_free_objects)
{
	const struct shm_view *view = scan->sweep->common->view;

	if (scan->described.packed_granules)
		packed_repair(view, scan->id, &scan->described);
	else if (has_free_objects && scan->reclaimed)
		partial_mark(view, scan->slab.mark);
	else if (has_free_objects)
		partial_repair(view, scan->slab.mark);
}

void scan_count(struct scan *scan)
{
	struct sweep *sweep = scan->sweep;
	const struct shm_slab *shared = &sweep->common->view->slabs[scan->id];
	struct swept_pool *pool = sweep_pool(sweep, scan->slab.cache, scan->described.arena);
	struct pool_counts *counts = &pool->counts;
	struct count count = { .scan = scan, .pool = counts };
	uint64_t bytes = (uint64_t)scan->slab.pages << SHM_PAGE_SHIFT;

	sweep_include(sweep, scan->slab.cache);
	for (uint32_t at = 0; at < scan->span_count; at++)
		if (word_is_member(sweep->spans[at].holder))
			span_count_members(&count, sweep->spans[at]);
		else
			span_count(&count, sweep->spans[at]);
	guards_check(scan, count.free == scan->slab.objects);
	mark_repair(scan, count.free);

	pool->reclaimed |= scan->reclaimed;
	counts->active_objects += count.active;
	counts->free_objects += count.free;
	counts->deferred_objects += count.deferred;
	counts->deferred_slab_bytes +=
		count.deferred && !count.active && !scan->for_dma ? bytes : 0;
	counts->has_free_objects |= count.free && !load_relaxed(&shared->frozen_by);
	counts->checksum += scan->checksum + load_relaxed(&shared->takes);
	counts->full_slabs += count.active == scan->slab.objects;
	counts->partial_slabs += count.active && count.active < scan->slab.objects;

	struct swept_slab swept = { .id = scan->id,
				    .cache = scan->slab.cache,
				    .reclaimed = scan->reclaimed,
				    .quarantine_ends_at = count.quarantine_ends_at };

	if (count.quarantine_ends_at)
		swept_slabs_add(&sweep->quarantined, swept);
	if (count.free == scan->slab.objects) {
		counts->free_slabs++;
		counts->free_slab_bytes += bytes;
		swept_slabs_add(&sweep->free_slabs, swept);
	} else if (scan->described.length &&
		   scan->described.length < scan->slab.stride >> SHM_PAGE_SHIFT) {
		counts->tails++;
		swept.has_tail = true;
		swept_slabs_add(&sweep->free_slabs, swept);
	}
}

/* The indexes are in order, so those of one slab share a scan. */
static void reader_count(struct sweep *sweep, uint32_t slot, const uint32_t *indexes,
			 uint32_t count)
{
	const struct shm_view *view = sweep->common->view;
	struct scan scan = { 0 };

	for (const uint32_t *index = indexes; index < indexes + count; index++) {
		uint64_t word = load_relaxed(&view->words[*index]);

		if (*index - scan.described.first_word >= scan.slab.objects &&
		    !scan_begin_at(sweep, *index, &scan))
			scan.slab.objects = 0;
		if (!scan.slab.objects || !word_is_in_use(word))
			continue;

		uint32_t number = *index - scan.described.first_word;
		struct amount object = { 1, slab_extent(view, &scan.described, number).size };

		if (word_is_root(word))
			object.bytes += catalog_measure_members(sweep->common->catalog, *index);
		usage_add(sweep->usage, USAGE_HELD + slot, scan.slab.cache, object);
		if (word_is_pinned(word))
			usage_add(sweep->usage, USAGE_PINNED + slot, scan.slab.cache, object);
	}
}

void readers_count(struct sweep *sweep)
{
	struct sweep_common *common = sweep->common;
	uint32_t *indexes = malloc(SHM_HOLD_ENTRIES * sizeof(*indexes));

	for (struct reader_walk walk = { 0 };
	     indexes && !load_relaxed(&common->cancelled) && reader_next(common->view, &walk);)
		reader_count(sweep, walk.slot, indexes,
			     held_list(&common->held, walk.slot, indexes));
	free(indexes);
}
