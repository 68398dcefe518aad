/* The calls on a named cache as a whole, from creating it to listing its DMA ranges. */
#include "client/alloc/alloc.h"
#include "shm/name.h"
#include "shm/partial.h"

#include <string.h>

#define LONGEST_REGION GIB /* as io_uring allows */

#define SAME_FLAG(public, stored) \
	static_assert((int)(public) == (int)(stored), "it goes to the daemon")

SAME_FLAG(SLUB_HWCACHE_ALIGN, SHM_CACHE_HWCACHE_ALIGN);
SAME_FLAG(SLUB_MERGE, SHM_CACHE_MERGE);
SAME_FLAG(SLUB_DMA, SHM_CACHE_DMA);
SAME_FLAG(SLUB_NO_MERGE, SHM_NEVER_MERGE);
SAME_FLAG(SLUB_CONSISTENCY_CHECKS, SHM_DEBUG_CHECKS);
SAME_FLAG(SLUB_RED_ZONE, SHM_DEBUG_RED_ZONE);
SAME_FLAG(SLUB_POISON, SHM_DEBUG_POISON);
SAME_FLAG(SLUB_STORE_USER, SHM_DEBUG_USERS);
SAME_FLAG(SLUB_TRACE, SHM_DEBUG_TRACE);
SAME_FLAG(SLUB_FAILSLAB, SHM_DEBUG_FAIL);
SAME_FLAG(SLUB_ZERO_ON_FREE, SHM_DEBUG_ZERO);

void slub_cache_close(slub_cache *cache)
{
	if (!cache)
		return;
	handle_unlink(cache->heap, &cache->heap->caches, &cache->handle);
	cache_free_handle(cache);
}

slub_cache *slub_cache_create(slub_heap *heap, const char *name, size_t size, size_t align,
			      unsigned flags, void (*constructor)(void *object))
{
	AUTO_REPLY Slubd__Reply *reply = NULL;
	struct failure failure;

	if (!heap || !name)
		return null_with(heap ? error_no_name() : error_no_heap());
	if (flags & SHM_WANTS_RED_ZONE)
		return null_with(error_bad_flags());

	size_t length = strnlen(name, SHM_CACHE_NAME_SIZE);

	if (name_check_cache(name, length, &failure))
		return null_with(error_copy(-EINVAL, &failure));
	flags |= (heap->is_checked ? SHM_WANTS_RED_ZONE : 0) | (constructor ? SHM_NEVER_MERGE : 0);

	const Slubd__Request *request =
		REQUEST(CACHE_OPEN, cache_open, .name = { length, (uint8_t *)name }, .size = size,
			.align = align, .flags = flags);
	int error = identity_ensure(heap, 0)
			    ?: rpc_call(heap, request, SLUBD__REPLY__BODY_CACHE, &reply, NULL);

	if (error)
		return null_with(error);

	struct slub_cache *cache = malloc(sizeof(*cache));

	if (!cache)
		return null_with(error_note(-ENOMEM, "no memory is left for a cache's handle"));
	*cache = (struct slub_cache){ .heap = heap,
				      .handle.index = reply->cache->index % SHM_MAX_CACHES,
				      .handle.serial = reply->cache->serial,
				      .rseq_area = heap->rseq_area,
				      .view = heap->view,
				      .alias = reply->cache->alias,
				      .constructor = constructor };
	cache_link(cache);
	return cache;
}

int slub_cache_destroy(slub_cache *cache)
{
	if (!cache)
		return error_no_cache();

	int error = rpc_command(
		cache->heap, REQUEST(CACHE_DESTROY, cache_destroy, .cache = CACHE_ID(cache)), NULL);

	if (!error)
		slub_cache_close(cache);
	return error;
}

int slub_cache_shrink(slub_cache *cache)
{
	if (!cache)
		return error_no_cache();
	return rpc_command(cache->heap, REQUEST(SHRINK, shrink, .cache = CACHE_ID(cache)), NULL);
}

int slub_cache_set_limit(slub_cache *cache, size_t count)
{
	if (!cache)
		return error_no_cache();
	return rpc_command(
		cache->heap,
		REQUEST(CACHE_LIMIT, cache_limit, .cache = CACHE_ID(cache), .objects = count),
		NULL);
}

/* A DMA cache never releases a slab, so its ranges can be read from the control file. */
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

/* A range stays within one arena, as each is a mapping of its own. */
static bool ranges_join(const struct slub_heap *heap, struct iovec *range, const struct iovec *next)
{
	/* An overlap means that the walk met this slab twice. */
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
	qsort(ranges, slabs, sizeof(*ranges), address_compare);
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
