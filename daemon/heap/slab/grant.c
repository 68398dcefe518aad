#include "base/probe.h"
#include "daemon/heap/slab/slabs.h"
#include "daemon/heap/store/name-index.h"
#include "shm/partial.h"
#include "shm/slab.h"

#include <errno.h>
#include <string.h>

static const struct ledger_slab *slab_record(const struct slabs *slabs, uint32_t id)
{
	return ledger_at(slabs->ledger, LEDGER_SLABS, id);
}

static const struct ledger_run *run_record(const struct slabs *slabs, uint32_t id)
{
	return ledger_at(slabs->ledger, LEDGER_RUNS, id);
}

static int page_map_back(struct slabs *slabs, uint32_t arena, const struct ledger_slab *slab)
{
	struct metadata_table *map = &slabs->storage->page_maps[arena];
	int error = metadata_table_reach(map, (uint64_t)slab->page + slab->pages);

	store_release(&slabs->storage->limits.pages[arena],
		      (uint32_t)(map->backed / map->region.stride));
	return error;
}

/* An entry takes two 64-bit stores. The half with the count is stored last when the entry is set,
 * and first when it is cleared. */
static void page_map_write(struct slabs *slabs, const struct shm_slab *slab, bool present)
{
	uint64_t last =
		(slab->offset + ((slab->packed_granules ?: slab->objects) - 1) * slab->stride) >>
		SHM_PAGE_SHIFT;

	for (uint64_t page = slab->offset >> SHM_PAGE_SHIFT; page <= last; page++) {
		typedef uint64_t __attribute__((may_alias)) half;
		half *shared = (half *)&slabs->view->pages[page];
		struct shm_page entry =
			present ? page_describe(slab, page) : (struct shm_page){ 0 };
		const half *halves = (const half *)&entry;

		store_relaxed(&shared[!present], halves[!present]);
		store_release(&shared[present], halves[present]);
	}
}

static uint32_t *mark_child(const struct slabs *slabs, uint32_t mark)
{
	return &slabs->view->marks[mark / 64].children[mark % 64];
}

/* Writes all that derives from the slab's record, and returns the descriptor. */
static struct shm_slab record_show(struct slabs *slabs, uint32_t id)
{
	struct shm_slab wanted = slab_describe(slabs, id);
	struct shm_slab *slab = &slabs->view->slabs[id];
	uint32_t length = load_relaxed(&slab->length);

	/* A large object's length is its owner's to write, unless it cannot be right. */
	if (wanted.cache != SHM_LARGE_CACHE || !length || length > wanted.stride >> SHM_PAGE_SHIFT)
		store_relaxed(&slab->length, wanted.length);
	store_relaxed(&slab->objects, wanted.objects);
	store_relaxed(&slab->offset, wanted.offset);
	store_relaxed(&slab->stride, wanted.stride);
	store_relaxed(&slab->serial, wanted.serial);
	store_relaxed(&slab->cache, wanted.cache);
	store_relaxed(&slab->arena, wanted.arena);
	store_relaxed(&slab->mark, wanted.mark);
	store_relaxed(&slab->sides, wanted.sides);
	store_relaxed(&slab->packed_granules, wanted.packed_granules);
	page_map_write(slabs, &wanted, true);
	store_release(mark_child(slabs, wanted.mark), id);
	if (slab_record(slabs, id)->kept)
		pool_show_kept(slabs, wanted.mark);
	return wanted;
}

static void slab_show(struct slabs *slabs, uint32_t id, bool fresh)
{
	struct shm_slab wanted = record_show(slabs, id);
	struct shm_slab *slab = &slabs->view->slabs[id];
	uint64_t *words = &slabs->view->words[wanted.first_word];
	size_t side_size = slabs->caches.all[wanted.cache].shared.side_size;

	if (!fresh && load_acquire(&slab->frozen_by) != SHM_FROZEN_BY_DAEMON)
		return;

	store_relaxed(&slab->cursor, 0);
	store_relaxed(&slab->takes, 0);
	store_relaxed(&slab->gap, 0);
	for (uint32_t number = 0; number < wanted.objects; number++) {
		uint64_t word = load_relaxed(&words[number]);

		if (!fresh && word_kind(word) != HOLDER_RETIRED)
			continue;
		if (side_size)
			memset((char *)view_sides(slabs->view, &wanted) + number * side_size, 0,
			       side_size);
		store_relaxed(&words[number],
			      (word & WORD_GENERATION_MASK ?: WORD_GENERATION_FIRST) |
				      holder_make(HOLDER_FREE, 0));
	}
	slab_thaw(slab);
	if (wanted.packed_granules)
		partial_mark_packed(slabs->view, slab, wanted.mark);
	else
		partial_mark(slabs->view, wanted.mark);
}

static int page_map_provide(struct slabs *slabs, uint32_t arena, const struct ledger_slab *slab,
			    struct failure *failure)
{
	if (page_map_back(slabs, arena, slab))
		return fail_metadata(failure);
	storage_raise_limit(slabs->storage, pages[arena], slabs->storage->limits.pages[arena]);
	return 0;
}

/* Gets the slab its mark, its page map entries, its descriptor and its side records. */
static int slab_provide(struct slabs *slabs, uint32_t arena, struct ledger_slab *slab, uint32_t *id,
			struct failure *failure)
{
	uint32_t side_size = slabs->caches.all[slab->cache].shared.side_size;
	int error = pool_find_mark(slabs, arena, slab, failure)
		?: page_map_provide(slabs, arena, slab, failure)
		?: run_take(slabs, arena, slab->objects, side_size, id, failure);

	if (error)
		return error;
	error = sides_provide(slabs, *id, side_size, failure);
	if (error)
		run_give(slabs, *id);
	return error;
}

int slab_grant(struct slabs *slabs, uint32_t arena, struct ledger_slab *slab, uint32_t length,
	       uint32_t *idp, struct failure *failure)
{
	uint32_t id = 0;

	/* The pages are taken first, since idle blocks may be given back to get the metadata. */
	arena_take(&slabs->arenas->all[arena], slab->page, slab->pages);

	int error = slab_provide(slabs, arena, slab, &id, failure);

	if (error) {
		arena_give(&slabs->arenas->all[arena], slab->page, slab->pages);
		return error;
	}
	store_relaxed(&slabs->view->slabs[id].length, length);
	slabs->uses[id] = (struct large_use){ 0 };
	ledger_commit(slabs->ledger, LEDGER_SLABS, id, slab, LEDGER_LIVE);
	pool_add(slabs, pool_at(slabs, slab->cache, arena), slab);
	if (cache_note_growth(slabs, slab->cache))
		cache_remake_lists(slabs, slab->cache);
	slab_show(slabs, id, true);
	view_unsettle(slabs->view, slab->cache, arena);
	view_count_event(slabs->view, slab->cache, arena, growths);
	PROBE(slubd, grow, slab->cache, slab->objects, slab->pages);
	*idp = id;
	return 0;
}

static void pages_change(struct arena *arena, uint32_t page, uint32_t from, uint32_t to)
{
	arena_give(arena, page, from);
	arena_take(arena, page, to);
}

/* A slab that changes its size class gets a new mark, if one can be had. An owner who is freeing it
 * just then may set the old one, and the next sweep mends that. */
int slab_resize(struct slabs *slabs, uint32_t id, uint32_t pages)
{
	struct ledger_slab before = *slab_record(slabs, id);
	struct ledger_slab after = before;
	uint32_t arena = run_record(slabs, id)->arena;
	struct pool *pool = pool_at(slabs, SHM_LARGE_CACHE, arena);
	struct failure ignored;

	after.pages = pages;
	after.stride = ((uint64_t)pages << SHM_PAGE_SHIFT) - after.lead;
	pages_change(&slabs->arenas->all[arena], before.page, before.pages, pages);
	if (page_map_provide(slabs, arena, &after, &ignored)) {
		pages_change(&slabs->arenas->all[arena], before.page, pages, before.pages);
		return -ENOMEM;
	}
	if (large_class(after.stride) != large_class(before.stride))
		pool_find_mark(slabs, arena, &after, &ignored);
	partial_unmark(slabs->view, before.mark);
	store_relaxed(mark_child(slabs, before.mark), 0);
	ledger_replace_slab(slabs->ledger, id, &after);
	pool_remove(slabs, pool, &before);
	pool_add(slabs, pool, &after);
	if (word_kind(load_ordered(&slabs->view->words[record_show(slabs, id).first_word])) ==
	    HOLDER_FREE)
		partial_mark(slabs->view, after.mark);
	view_unsettle(slabs->view, SHM_LARGE_CACHE, arena);
	return 0;
}

static bool words_are_free(const uint64_t *words, uint32_t count)
{
	for (uint32_t number = 0; number < count; number++)
		if (word_kind(load_acquire(&words[number])) != HOLDER_FREE)
			return false;
	return true;
}

bool slab_is_spent(const struct slabs *slabs, uint32_t id)
{
	return load_relaxed(&slabs->view->slabs[id].takes) &&
	       words_are_free(&slabs->view->words[run_record(slabs, id)->first_word],
			      slab_record(slabs, id)->objects);
}

static bool slab_freeze_empty(struct slabs *slabs, uint32_t id)
{
	struct shm_slab *slab = &slabs->view->slabs[id];

	if (!slab_freeze(slab, SHM_FROZEN_BY_DAEMON))
		return false;
	if (words_are_free(&slabs->view->words[run_record(slabs, id)->first_word],
			   slab_record(slabs, id)->objects))
		return true;
	slab_thaw(slab);
	return false;
}

static void frozen_slab_retire(struct slabs *slabs, uint32_t id)
{
	struct ledger_slab record = *slab_record(slabs, id);
	struct shm_slab described = slab_describe(slabs, id);
	struct shm_slab *slab = &slabs->view->slabs[id];
	uint64_t *words = &slabs->view->words[described.first_word];

	for (uint32_t number = 0; number < record.objects; number++)
		store_relaxed(&words[number],
			      word_reset(load_relaxed(&words[number]), HOLDER_RETIRED));
	/* A reader of a later descriptor or page map must see the new generations (shm/word.h). */
	__atomic_thread_fence(__ATOMIC_RELEASE);
	partial_unmark(slabs->view, record.mark);
	store_relaxed(mark_child(slabs, record.mark), 0);
	store_relaxed(&slab->serial, 0);
	page_map_write(slabs, &described, false);

	ledger_erase(slabs->ledger, LEDGER_SLABS, id);
	pool_remove(slabs, pool_at(slabs, record.cache, described.arena), &record);
	dma_unlock(slabs, described.arena, &record);
	arena_give(&slabs->arenas->all[described.arena], record.page, record.pages);
	run_give(slabs, id);
	view_count_event(slabs->view, record.cache, described.arena, releases);
}

bool slab_retire(struct slabs *slabs, uint32_t id)
{
	if (!ledger_is_used(slabs->ledger, LEDGER_SLABS, id) || !slab_freeze_empty(slabs, id))
		return false;
	frozen_slab_retire(slabs, id);
	return true;
}

bool slabs_retire_all(struct slabs *slabs, uint32_t cache)
{
	uint64_t count = cache_sum(slabs, cache, slabs);
	AUTO_FREE uint32_t *ids = calloc(count + 1, sizeof(*ids));
	uint64_t frozen = 0;

	for (uint32_t arena = 0; ids && arena < slabs->arenas->count; arena++) {
		const struct pool *pool = pool_at(slabs, cache, arena);

		for (uint32_t at = 0; at < pool->leaf_count * 64 && frozen < count; at++) {
			uint32_t leaf = pool->leaves[at / 64];

			ids[frozen] =
				leaf ? catalog_slab_at(&slabs->catalog, leaf << 6 | at % 64) : 0;
			frozen += ids[frozen] && slab_freeze_empty(slabs, ids[frozen]);
			view_note_progress(slabs->view);
		}
	}
	for (uint64_t at = 0; at < frozen; at++) {
		view_note_progress(slabs->view);
		if (frozen == count)
			frozen_slab_retire(slabs, ids[at]);
		else
			slab_thaw(&slabs->view->slabs[ids[at]]);
	}
	return frozen == count;
}

static bool record_is_sound(const struct slabs *slabs, uint32_t id, const struct ledger_slab *slab)
{
	const struct ledger_run *run = run_record(slabs, id);
	uint64_t bytes = (uint64_t)slab->pages << SHM_PAGE_SHIFT;

	if (slab->cache >= slabs->caches.count || !slabs->caches.all[slab->cache].record)
		return false;

	const struct shm_cache *cache = &slabs->caches.all[slab->cache].shared;

	struct geometry packed = geometry_packed(cache->object_size);

	if (cache->kind == SHM_CACHE_PACKED &&
	    (slab->lead || slab->pages != packed.pages || slab->objects != packed.objects))
		return false;
	if (slab->lead < cache->left_pad || slab->lead >= bytes ||
	    cache->side_size > slabs->sides.of_slab[id].record_size)
		return false;
	return slab->stride ==
		       (cache->kind == SHM_CACHE_LARGE ? bytes - slab->lead : cache->stride) &&
	       slab->objects && slab->objects <= run->lines * SHM_LINE_WORDS &&
	       slab->objects * slab->stride <= bytes - slab->lead + cache->left_pad &&
	       buddy_is_free(&slabs->arenas->all[run->arena].buddy, slab->page, slab->pages);
}

int slabs_load(struct slabs *slabs, struct failure *failure)
{
	slabs->catalog = (struct slab_catalog){ slabs->ledger, slabs->view, slabs->caches.all,
						slabs->sides.of_slab, &slabs->storage->files };
	slabs->uses = sparse_new(storage_capacity(slabs->storage, SHM_REGION_SLABS),
				 sizeof(*slabs->uses));
	if (!slabs->uses)
		return fail_metadata(failure);
	ledger_finish_replacing(slabs->ledger);
	for (uint32_t id = 0; id < ledger_get(slabs->ledger, LEDGER_SLABS); id++) {
		struct ledger_slab slab;
		enum ledger_state state = ledger_read(slabs->ledger, LEDGER_SLABS, id, &slab);

		if (state == LEDGER_UNUSED)
			continue;
		if (state != LEDGER_LIVE || !id || id >= slabs->runs.count ||
		    !record_is_sound(slabs, id, &slab))
			return fail_record(failure, "slab", id);

		uint32_t arena = run_record(slabs, id)->arena;

		if (!pool_load_slab(slabs, pool_at(slabs, slab.cache, arena), &slab))
			return fail_record(failure, "slab", id);
		arena_take(&slabs->arenas->all[arena], slab.page, slab.pages);
		cache_note_growth(slabs, slab.cache);
	}
	return 0;
}

int slabs_restore(struct slabs *slabs)
{
	struct failure ignored;

	for (uint32_t id = 1; id < slabs->runs.count; id++)
		if (ledger_is_used(slabs->ledger, LEDGER_SLABS, id) &&
		    page_map_back(slabs, run_record(slabs, id)->arena, slab_record(slabs, id)))
			return -ENOMEM;
	/* The limits are published only now, because a value that was too low for a moment would
	 * make running clients refuse valid frees. */
	for (uint32_t arena = 0; arena < slabs->arenas->count; arena++)
		storage_raise_limit(slabs->storage, pages[arena],
				    slabs->storage->limits.pages[arena]);
	for (uint32_t id = 1; id < slabs->runs.count; id++) {
		if (!ledger_is_used(slabs->ledger, LEDGER_SLABS, id))
			continue;
		slab_show(slabs, id, false);
		slabs->caches.all[slab_record(slabs, id)->cache].unlocked_slabs +=
			dma_lock(slabs, run_record(slabs, id)->arena, slab_record(slabs, id),
				 &ignored) != 0;
	}
	return 0;
}

void slabs_deinit(struct slabs *slabs)
{
	struct pool *pools = slabs->pools.all;

	for (size_t at = 0; pools && at < (size_t)slabs->caches.count * slabs->arenas->count;
	     at++) {
		free(pools[at].branches);
		free(pools[at].leaves);
	}
	for (uint32_t index = 0; index < slabs->caches.count; index++)
		free(slabs->caches.all[index].lists);
	name_index_free(slabs->caches.index);
	name_index_free(slabs->aliases.index);
	sparse_free(pools);
	sparse_free(slabs->pools.nodes);
	sparse_free(slabs->runs.next_unused);
	sparse_free(slabs->sides.of_slab);
	sparse_free(slabs->dma.pages);
	sparse_free(slabs->uses);
}
