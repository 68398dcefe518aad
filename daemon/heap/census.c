#include "base/clock.h"
#include "daemon/heap/state.h"

#include <string.h>

const char *page_kind_name(enum page_kind kind)
{
	if (kind == PAGES_HUGETLB)
		return "hugetlb";
	return kind == PAGES_TRANSPARENT ? "transparent" : "small";
}

static void node_count(const struct arena *arena, struct census_node *node)
{
	node->node = arena->node;
	node->page_kind = arena->page_kind;
	node->total_bytes = (uint64_t)arena->buddy.pages << SHM_PAGE_SHIFT;
	node->free_bytes = (uint64_t)arena->buddy.free_pages << SHM_PAGE_SHIFT;
	node->backed_bytes = (uint64_t)arena->backed_blocks * SHM_BLOCK_SIZE;
	node->huge_bytes = (uint64_t)arena->huge_blocks * SHM_BLOCK_SIZE;
	buddy_count(&arena->buddy, node->free_blocks);
}

/* Slabs may have been retired since the count, and it must not exceed what there is. */
static void pool_count(const struct pool *pool, struct census_cache *cache,
		       struct census_node *node)
{
	uint64_t bytes = pool->pages << SHM_PAGE_SHIFT;
	uint64_t active = MIN(pool->tally.active_objects, pool->objects);
	uint64_t full = MIN(pool->tally.full_slabs, pool->slabs);
	uint64_t partial = MIN(pool->tally.partial_slabs, pool->slabs - full);

	cache->objects += pool->objects;
	cache->slab_bytes += bytes;
	cache->active_objects += active;
	cache->cpu_objects += MIN(pool->tally.cpu_objects, pool->objects - active);
	cache->active_bytes += MIN(pool->tally.active_bytes, bytes);
	cache->full_slabs += full;
	cache->partial_slabs += partial;
	cache->empty_slabs += pool->slabs - full - partial;
	node->active_bytes += MIN(pool->tally.active_bytes, bytes);
}

static void cache_count(const struct heap *heap, uint32_t index, struct census *census)
{
	const struct cache *cache = &heap->caches.all[index];
	struct census_cache *counted = &census->caches[census->cache_count++];

	*counted = (struct census_cache){
		.large = index == SHM_LARGE_CACHE,
		.object_size = cache->shared.object_size,
		.stride = cache->shared.stride,
		.align = cache->record->align,
		.objects_per_slab = cache->geometry.objects ?: 1,
		.pages_per_slab = cache->geometry.pages ?: 1,
		.min_partial = cache->min_partial,
		.cpu_partial = cache->shared.list_objects,
		.batch = cache->shared.batch,
	};
	memcpy(counted->name, cache->record->name, sizeof(counted->name));
	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		pool_count(heap_pool(heap, index, arena), counted, &census->nodes[arena]);
	census->cpu_bytes += counted->cpu_objects * counted->stride;
}

static void clients_count(const struct heap *heap, struct census *census)
{
	for (uint32_t slot = 0; slot < heap->limits.clients; slot++) {
		const struct ledger_client *record = client_live(heap, slot);

		if (!record)
			continue;

		struct census_client *client = &census->clients[census->client_count++];

		*client =
			(struct census_client){ .owner = record->owner,
						.pid = record->pid,
						.uid = record->uid,
						.uses_rseq = record->uses_rseq,
						.objects = heap->clients.all[slot].holding.objects,
						.bytes = heap->clients.all[slot].holding.bytes };
		memcpy(client->command, record->command, sizeof(client->command));
	}
}

struct census *heap_census(const struct heap *heap)
{
	struct census *census = malloc(sizeof(*census));

	if (!census)
		return NULL;
	*census = (struct census){
		.age_ms = (uint64_t)((clock_now() - heap->cycle.counted_at) / MILLISECOND),
		.max_bytes = heap->constants->max_size,
		.persistent_objects = heap->cycle.persistent.objects,
		.persistent_bytes = heap->cycle.persistent.bytes,
		.metadata_bytes = heap->metadata.bytes,
		.unreachable_cpus = heap->cycle.unreachable_cpus,
		.node_count = heap->arenas.count,
		.nodes = calloc(heap->arenas.count, sizeof(*census->nodes)),
		.caches = calloc(heap->caches.count, sizeof(*census->caches)),
		.clients = calloc(heap->limits.clients + 1, sizeof(*census->clients)),
	};
	if (!census->nodes || !census->caches || !census->clients) {
		census_free(census);
		return NULL;
	}
	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		node_count(&heap->arenas.all[arena], &census->nodes[arena]);
	/* As Linux lists them: the newest first, and the general caches from the largest down. */
	for (uint32_t index = heap->caches.count - 1; index; index--) {
		if (index == heap->caches.class_count)
			cache_count(heap, SHM_LARGE_CACHE, census);
		if (heap->caches.all[index].record)
			cache_count(heap, index, census);
	}
	clients_count(heap, census);
	return census;
}

void census_free(struct census *census)
{
	if (!census)
		return;
	free(census->nodes);
	free(census->caches);
	free(census->clients);
	free(census);
}
