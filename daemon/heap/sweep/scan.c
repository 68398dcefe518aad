/* A sweep's scan of one slab: reading its words, and reclaiming those whose holders are gone. */
#include "base/probe.h"
#include "daemon/heap/sweep/quarantine.h"
#include "daemon/heap/sweep/reclaim.h"
#include "daemon/heap/sweep/sweep.h"

bool scan_begin(struct sweep *sweep, uint32_t id, struct scan *scan)
{
	const struct sweep_common *common = sweep->common;
	const struct ledger_run *run = ledger_at(common->ledger, LEDGER_RUNS, id);
	struct ledger_slab slab;

	if (!id || !ledger_is_used(common->ledger, LEDGER_SLABS, id) ||
	    ledger_read(common->ledger, LEDGER_SLABS, id, &slab) != LEDGER_LIVE ||
	    slab.cache >= sweep->plan.cache_count ||
	    slab.objects > MIN(run->lines * SHM_LINE_WORDS, SHM_MAX_SLAB_OBJECTS))
		return false;

	const struct shm_cache *cache = &common->catalog->caches[slab.cache].shared;

	*scan = (struct scan){
		.sweep = sweep,
		.slab = slab,
		.described = catalog_describe(common->catalog, id, &slab),
		.words = &common->view->words[run->first_word],
		.id = id,
		.debug = load_relaxed(&cache->debug),
		.for_dma = load_relaxed(&cache->flags) & SHM_CACHE_DMA,
		.takes_reads = load_relaxed(&cache->kind) != SHM_CACHE_SLABS ||
			       load_relaxed(&cache->usable_size) >= SMALLEST_DIRECT_READ,
	};
	return true;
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

void scan_read(struct scan *scan)
{
	const uint64_t *words = scan->words;
	struct span *span = scan->sweep->spans;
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
		sum += (uint64_t)holder * (first + 1);
		*span++ = (struct span){ (uint16_t)first, (uint16_t)(end - first), holder };
	}
	scan->span_count = (uint32_t)(span - scan->sweep->spans);
	scan->checksum = sum;
	scan->now = 0;
}

static bool ledger_has_client(const struct ledger *ledger, uint32_t holder)
{
	uint32_t slot = word_id(holder) % SHM_MAX_CLIENTS;
	const struct ledger_client *client = ledger_at(ledger, LEDGER_CLIENTS, slot);

	return ledger_is_used(ledger, LEDGER_CLIENTS, slot) &&
	       word_id(load_relaxed(&client->owner)) == word_id(holder);
}

/* A stray may be a gift to a client whose own reclaim is running, and has passed that word. The
 * holder was read before `ended`, so that flag is not an earlier client's. */
static bool client_is_dead(const struct sweep *sweep, uint32_t holder)
{
	uint32_t slot = word_id(holder) % SHM_MAX_CLIENTS;

	return bitmap_test(sweep->plan.ended, slot) ||
	       (sweep->plan.takes_strays && load_ordered(&sweep->common->clients[slot].ended)) ||
	       !ledger_has_client(sweep->common->ledger, holder);
}

/* Returns whether an owner that is gone may have left I/O in flight. Its slot says so only while
 * the ledger still has it. */
static bool owner_was_killed(const struct sweep *sweep, uint32_t holder)
{
	const struct sweep_common *common = sweep->common;

	return word_is_allocated(holder) &&
	       !(ledger_has_client(common->ledger, holder) &&
		 load_acquire(&view_client(common->view, word_id(holder))->disconnected) &&
		 ledger_has_client(common->ledger, holder));
}

static struct reclaim reclaim_describe(struct scan *scan, uint32_t index, bool killed)
{
	const struct sweep_common *common = scan->sweep->common;
	uint64_t room =
		slab_extent(common->view, &scan->described, index - scan->described.first_word)
			.size;

	return (struct reclaim){
		.catalog = common->catalog,
		.settings = common->settings,
		.id = scan->id,
		.now = scan_now(scan),
		.debugged = scan->debug,
		.for_dma = scan->for_dma,
		.killed = killed,
		.takes_reads = scan->takes_reads && room >= SMALLEST_DIRECT_READ,
	};
}

/* Changes the holder to `next` in each word that still has the span's. A plain store suffices,
 * since nobody else may write such a word. */
static void span_store(struct scan *scan, struct span span, uint32_t next)
{
	for (uint64_t *word = scan->words + span.first; span.count--; word++) {
		uint64_t seen = load_acquire(word);

		if ((uint32_t)seen == span.holder)
			store_release(word, word_renew(seen & WORD_GENERATION_MASK, next));
	}
}

static void span_reclaim(struct scan *scan, struct span span)
{
	struct sweep *sweep = scan->sweep;
	uint32_t first = scan->described.first_word + span.first;
	bool killed = owner_was_killed(sweep, span.holder);

	if (word_kind(span.holder) == HOLDER_DAMAGED) {
		span_store(scan, span, holder_make(HOLDER_FREE, 0));
		return;
	}
	if (!word_is_deferred(span.holder))
		PROBE(slubd, reclaim, scan->slab.cache,
		      word_names_client(span.holder) ? word_id(span.holder) : 0, span.count);
	if (!scan->debug && !scan->for_dma && !scan->described.packed_granules &&
	    !(span.holder & (HOLDER_HELD | HOLDER_CONSTRUCTED)) && !word_is_shared(span.holder)) {
		bool may_be_read = killed && scan->takes_reads;

		span_store(scan, span,
			   (may_be_read ? quarantine_holder(sweep->common->settings, scan_now(scan),
							    false, true)
					: 0)
				   ?: holder_make(HOLDER_FREE, 0));
		return;
	}
	for (uint32_t index = first; index < first + span.count; index++) {
		struct reclaim reclaim = reclaim_describe(scan, index, killed);
		uint64_t word = reclaim_word(&reclaim, index, span.holder);

		if (word_awaits_readers(word))
			suspects_add(&sweep->lent, index, word, span.holder);
		else if (word_is_ending(word))
			suspects_add(&sweep->ending, index, word, span.holder);
	}
}

static void scan_lock_once(const struct scan *scan, bool *locked)
{
	if (!*locked)
		pthread_mutex_lock(scan_lock(scan));
	*locked = true;
}

/* Frees orphans, and the members of groups that are ending, but not their nodes. A root's
 * generation rises at its end, so two equal reads of its word show that no group lived there in
 * between. */
static void span_free_members(struct scan *scan, struct span span, bool *locked)
{
	const struct shm_view *view = scan->sweep->common->view;

	for (uint32_t number = span.first; number < span.first + span.count; number++) {
		uint64_t member = load_acquire(&scan->words[number]);

		if (!word_is_member(member))
			continue;

		/* Word 0 has no object, and stands in for one that does not exist. */
		const uint64_t *word =
			&view->words[view_has_word(view, word_root(member)) ? word_root(member)
									    : 0];
		uint64_t root = load_acquire(word);

		if (word_is_root(root) && (!word_is_ending(root) || member & HOLDER_NODE))
			continue;
		scan_lock_once(scan, locked);
		if (load_acquire(&scan->words[number]) != member || load_acquire(word) != root)
			continue;

		uint32_t index = scan->described.first_word + number;
		struct reclaim reclaim =
			reclaim_describe(scan, index, word_is_ending(root) && root & HOLDER_KILLED);

		reclaim_part(&reclaim, index, member);
	}
}

/* The words are read again, since the suspects need their generations. */
static void span_suspect(struct scan *scan, struct span span, struct suspects *suspects)
{
	for (uint32_t number = span.first; number < span.first + span.count; number++) {
		uint64_t word = load_ordered(&scan->words[number]);

		if ((uint32_t)word == span.holder)
			suspects_add(suspects, scan->described.first_word + number, word,
				     span.holder);
	}
}

/* Returns whether the sweep should free words with this holder, once no reader holds their objects.
 */
static bool holder_is_gone(struct scan *scan, uint32_t holder)
{
	const struct sweep *sweep = scan->sweep;

	switch (word_kind(holder)) {
	case HOLDER_DYING:
		return true;
	case HOLDER_DAMAGED:
		/* Damaged objects stay set aside, unless they keep a cache from being destroyed. */
		return bitmap_test(sweep->plan.doomed_caches, scan->slab.cache);
	case HOLDER_MAP:
		return word_is_in_map(holder) && !ledger_has_map(sweep->common->ledger, holder);
	case HOLDER_QUARANTINED:
		return quarantine_end(sweep->common->settings, scan_now(scan), holder) == scan->now;
	default:
		return word_names_client(holder) && client_is_dead(sweep, holder);
	}
}

/* Thaws a slab whose freezer has died, after undoing a shrink that it left unfinished (shm/slab.h).
 * The lock keeps a second sweep from doing so later, to the shrink of a living client. */
static void scan_thaw(struct scan *scan, uint32_t freezer)
{
	struct shm_slab *slab = &scan->sweep->common->view->slabs[scan->id];

	pthread_mutex_lock(scan_lock(scan));
	if (load_acquire(&slab->frozen_by) == freezer &&
	    load_relaxed(&slab->cache) == SHM_LARGE_CACHE) {
		uint32_t old_length = load_relaxed(&slab->old_length);

		if (old_length) {
			store_relaxed(&slab->length, old_length);
			scan->described = catalog_describe(scan->sweep->common->catalog, scan->id,
							   &scan->slab);
		}
		store_release(&slab->old_length, 0);
	}
	scan->reclaimed |= compare_swap(&slab->frozen_by, &freezer, 0);
	pthread_mutex_unlock(scan_lock(scan));
}

/* A reclaim leaves alone the queued and the held objects that it passes, which are not its clients'
 * business and would each cost a search. */
bool scan_reclaim(struct scan *scan)
{
	struct sweep *sweep = scan->sweep;
	const struct sweep_plan *plan = &sweep->plan;
	uint32_t freezer = load_acquire(&sweep->common->view->slabs[scan->id].frozen_by);
	size_t suspects = sweep->lent.count + sweep->sent.count;
	bool locked = false;

	if (freezer && freezer != SHM_FROZEN_BY_DAEMON && client_is_dead(sweep, freezer))
		scan_thaw(scan, freezer);
	for (const struct span *span = sweep->spans; span < sweep->spans + scan->span_count;
	     span++) {
		if (word_is_member(span->holder)) {
			span_free_members(scan, *span, &locked);
		} else if (holder_is_gone(scan, span->holder)) {
			scan_lock_once(scan, &locked);
			span_reclaim(scan, *span);
		} else if (word_awaits_readers(span->holder)) {
			if (plan->kind != SWEEP_RECLAIM || plan->takes_strays)
				span_suspect(scan, *span, &sweep->lent);
		} else if (word_is_sent(span->holder) && plan->kind == SWEEP_AUDIT &&
			   client_is_dead(sweep, span->holder)) {
			span_suspect(scan, *span, &sweep->sent);
		}
	}
	if (locked) {
		pthread_mutex_unlock(scan_lock(scan));
		scan->reclaimed = true;
		scan_read(scan);
	}
	return sweep->lent.count + sweep->sent.count > suspects;
}

void scan_settle(struct scan *scan, const struct suspect *suspect)
{
	struct reclaim reclaim = reclaim_describe(
		scan, suspect->index, load_ordered(&scan->sweep->common->killed_readers));

	pthread_mutex_lock(scan_lock(scan));

	uint64_t word = reclaim_unheld(&reclaim, suspect);

	pthread_mutex_unlock(scan_lock(scan));
	if (word_is_ending(word))
		suspects_add(&scan->sweep->ending, suspect->index, word, suspect->former);
}

bool scan_free_members(struct scan *scan)
{
	bool locked = false;

	span_free_members(scan, (struct span){ .count = scan->slab.objects }, &locked);
	if (locked)
		pthread_mutex_unlock(scan_lock(scan));
	return locked;
}

void scan_free_part(struct scan *scan, const struct suspect *part)
{
	struct reclaim reclaim = reclaim_describe(
		scan, part->index, word_is_root(part->word) && part->word & HOLDER_KILLED);

	pthread_mutex_lock(scan_lock(scan));
	reclaim_part(&reclaim, part->index, part->word);
	pthread_mutex_unlock(scan_lock(scan));
}
