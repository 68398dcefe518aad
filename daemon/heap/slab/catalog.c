/* Finds and describes slabs by the ledger, for any thread. */
#include "daemon/heap/slab/slabs.h"

/* Returns the length of a large object. That comes from the control file, and so is kept within the
 * slab. */
static uint32_t length_read(const struct slab_catalog *catalog, uint32_t id, uint64_t stride)
{
	uint32_t length = load_relaxed(&catalog->view->slabs[id].length);

	return (uint32_t)MIN(length ?: UINT32_MAX, stride >> SHM_PAGE_SHIFT);
}

struct shm_slab catalog_describe(const struct slab_catalog *catalog, uint32_t id,
				 const struct ledger_slab *slab)
{
	const struct ledger_run *run = ledger_at(catalog->ledger, LEDGER_RUNS, id);
	const struct shm_cache *cache = &catalog->caches[slab->cache].shared;

	return (struct shm_slab){
		.first_word = run->first_word,
		.objects = slab->objects,
		.offset = ((uint64_t)run->arena << catalog->view->arena_shift) +
			  ((uint64_t)slab->page << SHM_PAGE_SHIFT) + slab->lead,
		.stride = slab->stride,
		.serial = load_relaxed(&cache->serial),
		.cache = slab->cache,
		.arena = run->arena,
		.mark = slab->mark,
		.sides = catalog->side_rooms[id].start,
		.packed_granules = load_relaxed(&cache->kind) == SHM_CACHE_PACKED
					   ? slab->pages * (SHM_PAGE_SIZE / SHM_GRANULE)
					   : 0,
		.length =
			slab->cache == SHM_LARGE_CACHE ? length_read(catalog, id, slab->stride) : 0,
	};
}

struct shm_slab slab_describe(const struct slabs *slabs, uint32_t id)
{
	return catalog_describe(&slabs->catalog, id, ledger_at(slabs->ledger, LEDGER_SLABS, id));
}

/* The control file's map proposes the descriptor, and the ledger confirms it. */
uint32_t catalog_find(const struct slab_catalog *catalog, uint32_t index)
{
	uint32_t id = view_has_word(catalog->view, index)
			      ? load_relaxed(&catalog->view->lines[index / SHM_LINE_WORDS])
			      : 0;

	if (!id || !ledger_is_used(catalog->ledger, LEDGER_RUNS, id))
		return 0;

	const struct ledger_run *run = ledger_at(catalog->ledger, LEDGER_RUNS, id);

	return index - run->first_word < (uint32_t)run->lines * SHM_LINE_WORDS ? id : 0;
}

/* Only a packed object needs the whole record, whose seal is slow to check. */
uint64_t catalog_measure(const struct slab_catalog *catalog, uint32_t index)
{
	uint32_t id = catalog_find(catalog, index);
	struct ledger_slab record;

	if (!id || !ledger_is_used(catalog->ledger, LEDGER_SLABS, id))
		return 0;

	const struct ledger_slab *stored = ledger_at(catalog->ledger, LEDGER_SLABS, id);

	if (load_relaxed(&stored->cache) == SHM_LARGE_CACHE)
		return (uint64_t)length_read(catalog, id, load_relaxed(&stored->stride))
		       << SHM_PAGE_SHIFT;
	if (load_relaxed(
		    &catalog->caches[load_relaxed(&stored->cache) % SHM_MAX_CACHES].shared.kind) !=
	    SHM_CACHE_PACKED)
		return load_relaxed(&stored->stride);
	if (ledger_read(catalog->ledger, LEDGER_SLABS, id, &record) != LEDGER_LIVE)
		return 0;

	struct shm_slab slab = catalog_describe(catalog, id, &record);

	return index - slab.first_word < slab.objects
		       ? slab_extent(catalog->view, &slab, index - slab.first_word).size
		       : 0;
}

uint32_t catalog_slab_at(const struct slab_catalog *catalog, uint32_t mark)
{
	uint32_t id = load_relaxed(&catalog->view->marks[mark / 64].children[mark % 64]);

	if (!id || !ledger_is_used(catalog->ledger, LEDGER_SLABS, id))
		return 0;

	const struct ledger_slab *slab = ledger_at(catalog->ledger, LEDGER_SLABS, id);

	return load_relaxed(&slab->mark) == mark ? id : 0;
}
