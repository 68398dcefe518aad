/* Finds and describes slabs by the ledger, for any thread. */
#include "daemon/heap/slab/slabs.h"

#include <unistd.h>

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

bool slab_describe_word(const struct slabs *slabs, uint32_t index, struct shm_slab *slab)
{
	uint32_t id = catalog_find(&slabs->catalog, index);

	if (!id || !ledger_is_used(slabs->ledger, LEDGER_SLABS, id))
		return false;
	*slab = slab_describe(slabs, id);
	return index - slab->first_word < slab->objects;
}

/* As slab_describe_word(), for a thread that may meet a record while it changes. */
static bool slab_of_word(const struct slab_catalog *catalog, uint32_t index, struct shm_slab *slab)
{
	uint32_t id = catalog_find(catalog, index);
	struct ledger_slab record;

	if (!id || !ledger_is_used(catalog->ledger, LEDGER_SLABS, id) ||
	    ledger_read(catalog->ledger, LEDGER_SLABS, id, &record) != LEDGER_LIVE)
		return false;
	*slab = catalog_describe(catalog, id, &record);
	return index - slab->first_word < slab->objects;
}

/* This reads the file, since the slab may have gone, and reading a hole through a mapping would
 * back it or raise SIGBUS. */
static bool arena_read(const struct slab_catalog *catalog, const struct shm_slab *slab,
		       uint64_t offset, void *bytes, size_t size)
{
	return catalog->files &&
	       pread(catalog->files->fds[FILE_FIRST_ARENA + slab->arena], bytes, size,
		     (off_t)(offset % bit64(catalog->view->arena_shift))) == (ssize_t)size;
}

bool catalog_read_group(const struct slab_catalog *catalog, uint32_t root, struct shm_group *group)
{
	struct shm_cache cache;
	struct shm_slab slab;

	if (!slab_of_word(catalog, root, &slab))
		return false;
	shape_copy(&cache, &catalog->caches[slab.cache].shared);

	struct shm_extent extent = slab_extent(catalog->view, &slab, root - slab.first_word);

	return arena_read(catalog, &slab, group_offset(&cache, extent), group, sizeof(*group)) &&
	       group->seal == group_seal(root);
}

uint64_t catalog_read_node(const struct slab_catalog *catalog, uint32_t root, uint32_t index,
			   struct shm_group_node *node)
{
	const struct shm_view *view = catalog->view;
	uint64_t word = view_has_word(view, index) ? load_acquire(&view->words[index]) : 0;
	struct shm_slab slab;

	return word_is_node_of(word, root) && slab_of_word(catalog, index, &slab) &&
			       arena_read(catalog, &slab,
					  slab_extent(view, &slab, index - slab.first_word).offset,
					  node, sizeof(*node))
		       ? word
		       : 0;
}

uint64_t catalog_measure_members(const struct slab_catalog *catalog, uint32_t index)
{
	const struct shm_view *view = catalog->view;
	struct shm_group group;

	return view_has_word(view, index) && word_is_root(load_acquire(&view->words[index])) &&
			       catalog_read_group(catalog, index, &group)
		       ? group_read_bytes(view, &group, index)
		       : 0;
}

/* Only a packed object needs the whole record, whose seal is slow to check. */
static uint64_t object_measure(const struct slab_catalog *catalog, uint32_t index)
{
	uint32_t id = catalog_find(catalog, index);
	struct shm_slab slab;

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
	return slab_of_word(catalog, index, &slab)
		       ? slab_extent(catalog->view, &slab, index - slab.first_word).size
		       : 0;
}

uint64_t catalog_measure(const struct slab_catalog *catalog, uint32_t index)
{
	return object_measure(catalog, index) + catalog_measure_members(catalog, index);
}

uint32_t catalog_slab_at(const struct slab_catalog *catalog, uint32_t mark)
{
	uint32_t id = load_relaxed(&catalog->view->marks[mark / 64].children[mark % 64]);

	if (!id || !ledger_is_used(catalog->ledger, LEDGER_SLABS, id))
		return 0;

	const struct ledger_slab *slab = ledger_at(catalog->ledger, LEDGER_SLABS, id);

	return load_relaxed(&slab->mark) == mark ? id : 0;
}
