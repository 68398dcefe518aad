/* Making the CPU lists of caches. */
#include "daemon/heap/state.h"
#include "shm/cpu-list.h"

#include <errno.h>

uint32_t cache_list_end(const struct heap *heap, uint32_t index)
{
	return cpu_list_bottom(index) +
	       heap->caches.all[index].shared.list_objects * (uint32_t)sizeof(struct shm_hint);
}

static int list_back(struct heap *heap, uint32_t index, uint32_t cpu, uint32_t top)
{
	const struct shm_region *cpus = &heap->constants->format.regions[SHM_REGION_CPUS];
	struct cache *cache = &heap->caches.all[index];
	uint64_t hints = cpus->offset + cpu * cpus->stride + SHM_LISTS_SIZE +
			 (uint64_t)index * SHM_HINTS_SIZE;
	uint32_t pages = cpu_list_pages(index, top);

	if (!cache->lists)
		store_release(&cache->lists, calloc(heap->view.cpu_count, sizeof(*cache->lists)));
	if (!cache->lists)
		return -ENOMEM;

	uint32_t backed = cache->lists[cpu].pages;

	if (pages <= backed)
		return 0;
	if (metadata_back(&heap->metadata, heap->files.fds[FILE_CONTROL],
			  hints + (uint64_t)backed * SHM_PAGE_SIZE,
			  (uint64_t)(pages - backed) * SHM_PAGE_SIZE,
			  (int)heap->arenas.all[heap->arena_of_cpu[cpu]].node))
		return -ENOMEM;
	cache->list_count += !backed;
	cache->lists[cpu].pages = (uint8_t)pages;
	return 0;
}

void cache_make_list(struct heap *heap, uint32_t index, uint32_t cpu)
{
	struct shm_list *list = view_list(&heap->view, index, cpu);
	uint32_t top = load_relaxed(&list->top);
	uint32_t end = cache_list_end(heap, index);
	bool made = cpu_list_top_is_sound(index, top);

	/* After a failure `wanted` stays set, and the next sweep tries again. */
	if (list_back(heap, index, cpu, made ? MAX(top, end) : end))
		return;
	store_relaxed(&list->arena, heap->arena_of_cpu[cpu]);
	if (!made)
		store_release(&list->top, cpu_list_bottom(index));
	store_release(&list->end, heap->caches.all[index].shared.list_objects ? end : 0);
	store_release(&list->wanted, 0);
}

/* A busy list may look the same each time. Draining that one too costs it a refill, once. */
bool cache_find_idle_lists(struct heap *heap, uint32_t index, int64_t now, int64_t before)
{
	struct cache_list *lists = heap->caches.all[index].lists;
	bool found = false;

	for (uint32_t cpu = 0; lists && cpu < heap->view.cpu_count; cpu++) {
		struct cache_list *list = &lists[cpu];
		uint32_t top = load_relaxed(&view_list(&heap->view, index, cpu)->top);

		if (top != list->top)
			list->moved_at = now;
		list->top = top;
		list->idle = top > cpu_list_bottom(index) && list->moved_at <= before;
		if (list->idle)
			list->moved_at = INT64_MAX;
		found |= list->idle;
	}
	return found;
}
