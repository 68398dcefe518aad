/* The ranges of a DMA cache. Its slabs stay, so the control file alone can tell. */
#include "client/cache.h"
#include "client/error.h"
#include "shm/partial.h"

#define LONGEST_REGION GIB /* as io_uring allows */

static size_t slabs_gather(const struct slub_cache *cache, struct iovec *slabs, size_t room)
{
	const struct shm_view *view = &cache->heap->view;
	size_t count = 0;

	for (uint32_t arena = 0; arena < view->arena_count; arena++) {
		struct pool_walk walk = pool_walk_start(view, cache->handle.index, arena);

		for (uint32_t id; (id = pool_walk_next(&walk));) {
			const struct shm_slab *slab = &view->slabs[id];

			if (load_acquire(&slab->serial) != cache->handle.serial)
				continue;

			uint64_t start = slab->offset - view->caches[cache->handle.index].left_pad;

			if (count < room)
				slabs[count] =
					(struct iovec){ view->base + start,
							round_up(slab->objects * slab->stride,
								 SHM_PAGE_SIZE) };
			count++;
		}
	}
	return count;
}

static int range_compare(const void *left, const void *right)
{
	const char *a = ((const struct iovec *)left)->iov_base;
	const char *b = ((const struct iovec *)right)->iov_base;

	return (a > b) - (a < b);
}

/* A range stays within one arena, as each is a mapping of its own. */
static bool ranges_join(const struct slub_heap *heap, struct iovec *range, const struct iovec *next)
{
	/* The walk has met this slab twice. */
	if ((char *)range->iov_base + range->iov_len > (char *)next->iov_base)
		return true;
	if ((char *)range->iov_base + range->iov_len != next->iov_base ||
	    range->iov_len + next->iov_len > LONGEST_REGION ||
	    (heap_offset(heap, range->iov_base) ^ heap_offset(heap, next->iov_base)) >>
		    heap->view.arena_shift)
		return false;
	range->iov_len += next->iov_len;
	return true;
}

int slub_cache_regions(slub_cache *cache, struct iovec *regions, size_t *count)
{
	if (!cache)
		return error_no_cache();
	if (!count || (*count && !regions))
		return error_note(-EINVAL, "the array of regions or its count is NULL");

	const struct shm_cache *shared = &cache->heap->view.caches[cache->handle.index];

	if (load_acquire(&shared->serial) != cache->handle.serial)
		return error_destroyed_cache();
	if (!(shared->flags & SHM_CACHE_DMA))
		return error_note(-EINVAL, "only a cache with SLUB_DMA has regions");

	size_t slabs = slabs_gather(cache, NULL, 0);
	AUTO_FREE struct iovec *ranges = calloc(slabs + 1, sizeof(*ranges));
	size_t room = *count;

	if (!ranges)
		return error_note(-ENOMEM, "no memory is left to sort the cache's slabs");

	size_t gathered = slabs_gather(cache, ranges, slabs);

	slabs = MIN(slabs, gathered);
	qsort(ranges, slabs, sizeof(*ranges), range_compare);
	*count = 0;
	for (size_t at = 0; at < slabs; at++)
		if (!*count || !ranges_join(cache->heap, &ranges[*count - 1], &ranges[at]))
			ranges[(*count)++] = ranges[at];
	if (*count > room)
		return error_note(-ERANGE, "the cache has more regions than the array has room "
					   "for; the count now says how many");
	for (size_t at = 0; at < *count; at++)
		regions[at] = ranges[at];
	return 0;
}
