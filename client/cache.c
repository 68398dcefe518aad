#include "client/cache.h"

#include "client/error.h"
#include "client/identity.h"
#include "client/rpc.h"
#include "shm/name.h"

#include <string.h>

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

static uint64_t *open_bits(const struct slub_heap *heap, uint32_t index)
{
	return &view_client(&heap->view, heap->process.owner)->open_caches[index / 64];
}

/* If the cache has been destroyed, the handle leads only to the slow path, which says so. */
static void cache_pin(struct slub_cache *cache)
{
	const struct shm_view *view = &cache->heap->view;
	const struct shm_cache *shared = &view->caches[cache->handle.index];

	fetch_or(open_bits(cache->heap, cache->handle.index), bit64(cache->handle.index));

	bool exists = load_ordered(&shared->serial) == cache->handle.serial;
	bool fast = exists && !cache->constructor && shared->kind == SHM_CACHE_SLABS;

	store_relaxed(&cache->lists,
		      (char *)view_list(view, fast ? cache->handle.index : SHM_LARGE_CACHE, 0));
	store_relaxed(&cache->list_offset,
		      exists ? cache->handle.index * (uint32_t)sizeof(struct shm_list)
			     : UINT32_MAX);
}

void caches_reopen(struct slub_heap *heap)
{
	pthread_mutex_lock(&heap->process.caches_mutex);
	for (struct handle *handle = heap->caches; handle; handle = handle->next)
		cache_pin(handle_owner(struct slub_cache, handle));
	pthread_mutex_unlock(&heap->process.caches_mutex);
}

void caches_forget(struct slub_heap *heap)
{
	while (heap->caches) {
		struct slub_cache *cache = handle_owner(struct slub_cache, heap->caches);

		heap->caches = cache->handle.next;
		free(cache);
	}
}

static void cache_link(struct slub_cache *cache)
{
	struct slub_heap *heap = cache->heap;

	pthread_mutex_lock(&heap->process.caches_mutex);
	handle_link(&heap->caches, &cache->handle);
	cache_pin(cache);
	pthread_mutex_unlock(&heap->process.caches_mutex);
}

void slub_cache_close(slub_cache *cache)
{
	if (!cache)
		return;

	struct slub_heap *heap = cache->heap;
	uint32_t index = cache->handle.index;

	pthread_mutex_lock(&heap->process.caches_mutex);
	if (handle_unlink(&heap->caches, &cache->handle) && identity_holder(heap))
		fetch_and(open_bits(heap, index), ~bit64(index));
	pthread_mutex_unlock(&heap->process.caches_mutex);
	free(cache);
}

static int cache_open(slub_heap *heap, Slubd__CacheOpen *open, void (*constructor)(void *object),
		      slub_cache **cachep)
{
	Slubd__Request request = SLUBD__REQUEST__INIT;
	AUTO_REPLY Slubd__Reply *reply = NULL;

	request.body_case = SLUBD__REQUEST__BODY_CACHE_OPEN;
	request.cache_open = open;

	int error = rpc_call(heap, &request, SLUBD__REPLY__BODY_CACHE, &reply, NULL);

	if (error)
		return error;

	struct slub_cache *cache = malloc(sizeof(*cache));

	if (!cache)
		return error_note(-ENOMEM, "no memory is left for a cache's handle");
	*cache = (struct slub_cache){ .heap = heap,
				      .handle.index = reply->cache->index % SHM_MAX_CACHES,
				      .handle.serial = reply->cache->serial,
				      .rseq_area = heap->rseq_area,
				      .view = heap->view,
				      .alias = reply->cache->alias,
				      .constructor = constructor };
	cache_link(cache);
	*cachep = cache;
	return 0;
}

slub_cache *slub_cache_create(slub_heap *heap, const char *name, size_t size, size_t align,
			      unsigned flags, void (*constructor)(void *object))
{
	Slubd__CacheOpen open = SLUBD__CACHE_OPEN__INIT;
	struct slub_cache *cache = NULL;
	struct failure failure;

	if (!heap || !name)
		return null_with(heap ? error_no_name() : error_no_heap());
	open.name = (ProtobufCBinaryData){ strnlen(name, SHM_CACHE_NAME_SIZE), (uint8_t *)name };
	open.size = size;
	open.align = align;
	open.flags = flags | (heap->is_checked ? SHM_WANTS_RED_ZONE : 0) |
		     (constructor ? SHM_NEVER_MERGE : 0);
	if (flags & SHM_WANTS_RED_ZONE)
		return null_with(error_bad_flags());
	if (name_check_cache(name, open.name.len, &failure))
		return null_with(error_copy(-EINVAL, &failure));

	int error = identity_ensure(heap, 0);

	if (!error)
		error = cache_open(heap, &open, constructor, &cache);
	return error ? null_with(error) : cache;
}

Slubd__CacheId cache_id(const struct slub_cache *cache)
{
	Slubd__CacheId id = SLUBD__CACHE_ID__INIT;

	id.index = cache->handle.index;
	id.serial = cache->handle.serial;
	id.alias = cache->alias;
	return id;
}

int cache_ask(const struct slub_cache *cache, const Slubd__Request *request)
{
	AUTO_REPLY Slubd__Reply *reply = NULL;

	return rpc_call(cache->heap, request, SLUBD__REPLY__BODY__NOT_SET, &reply, NULL);
}

int slub_cache_destroy(slub_cache *cache)
{
	if (!cache)
		return error_no_cache();

	Slubd__CacheId id = cache_id(cache);
	Slubd__CacheDestroy destroy = SLUBD__CACHE_DESTROY__INIT;
	Slubd__Request request = SLUBD__REQUEST__INIT;

	destroy.cache = &id;
	request.body_case = SLUBD__REQUEST__BODY_CACHE_DESTROY;
	request.cache_destroy = &destroy;

	int error = cache_ask(cache, &request);

	if (!error)
		slub_cache_close(cache);
	return error;
}

int slub_cache_shrink(slub_cache *cache)
{
	if (!cache)
		return error_no_cache();

	Slubd__CacheId id = cache_id(cache);
	Slubd__Shrink shrink = SLUBD__SHRINK__INIT;
	Slubd__Request request = SLUBD__REQUEST__INIT;

	shrink.cache = &id;
	request.body_case = SLUBD__REQUEST__BODY_SHRINK;
	request.shrink = &shrink;
	return cache_ask(cache, &request);
}

int slub_cache_set_limit(slub_cache *cache, size_t count)
{
	if (!cache)
		return error_no_cache();

	Slubd__CacheId id = cache_id(cache);
	Slubd__CacheLimit limit = SLUBD__CACHE_LIMIT__INIT;
	Slubd__Request request = SLUBD__REQUEST__INIT;

	limit.cache = &id;
	limit.objects = count;
	request.body_case = SLUBD__REQUEST__BODY_CACHE_LIMIT;
	request.cache_limit = &limit;
	return cache_ask(cache, &request);
}
