/* Creates, backs and resizes the CPU lists of caches, and finds the idle ones. */
#include "daemon/heap/slab/slabs.h"
#include "shm/cpu-list.h"

#include <errno.h>

/* A list has room for no more objects than its cache has ever had, rounded up to a whole page. */
static uint32_t list_end(const struct cache *cache, uint32_t index)
{
	uint64_t colour = cpu_list_colour(index);
	uint64_t bytes = colour + ((uint64_t)cache->most_objects + 1) * sizeof(struct shm_hint);
	uint64_t room = (round_up(bytes, SHM_PAGE_SIZE) - colour) / sizeof(struct shm_hint) - 1;

	return cpu_list_bottom(index) +
	       (uint32_t)(MIN(room, cache->shared.list_objects) * sizeof(struct shm_hint));
}

static int list_back(struct slabs *slabs, uint32_t index, uint32_t cpu, uint32_t top)
{
	struct cache *cache = &slabs->caches.all[index];
	uint64_t hints = SHM_LISTS_SIZE + (uint64_t)index * SHM_HINTS_SIZE;
	uint32_t pages = cpu_list_pages(index, top);

	if (!cache->lists)
		store_release(&cache->lists, calloc(slabs->view->cpu_count, sizeof(*cache->lists)));
	if (!cache->lists)
		return -ENOMEM;

	uint32_t backed = cache->lists[cpu].pages;

	if (pages <= backed)
		return 0;
	if (storage_back_cpu(slabs->storage, cpu, hints + (uint64_t)backed * SHM_PAGE_SIZE,
			     (uint64_t)(pages - backed) * SHM_PAGE_SIZE))
		return -ENOMEM;
	cache->list_count += !backed;
	cache->lists[cpu].pages = (uint8_t)pages;
	return 0;
}

/* Returns how far clients may already push in a list whose `top` is sound. They obey the `end` of
 * an earlier daemon until this one stores its own. */
static uint32_t list_reach(const struct shm_list *list, uint32_t index, uint32_t top)
{
	uint32_t end = load_relaxed(&list->end);

	return cpu_list_top_is_sound(index, end) ? MAX(top, end) : top;
}

void cache_make_list(struct slabs *slabs, uint32_t index, uint32_t cpu)
{
	struct cache *cache = &slabs->caches.all[index];
	struct shm_list *list = view_list(slabs->view, index, cpu);
	uint32_t top = load_relaxed(&list->top);
	bool made = cpu_list_top_is_sound(index, top);
	uint32_t reach = made ? list_reach(list, index, top) : 0;
	uint32_t end = list_end(cache, index);

	if (made && list_back(slabs, index, cpu, reach))
		return;

	/* If memory is short, the list keeps its length, and `wanted` makes the next audit retry.
	 */
	bool is_short = list_back(slabs, index, cpu, end);

	if (is_short && !made)
		return;
	cache->lists[cpu].end = !cache->shared.list_objects ? 0 : is_short ? reach : end;
	store_relaxed(&list->arena, slabs->storage->arena_of_cpu[cpu]);
	if (!made)
		store_release(&list->top, cpu_list_bottom(index));
	store_release(&list->end, cache->lists[cpu].end);
	store_release(&list->wanted, is_short);
}

void cache_remake_lists(struct slabs *slabs, uint32_t index)
{
	for (uint32_t cpu = 0; cpu < slabs->view->cpu_count; cpu++)
		if (load_relaxed(&view_list(slabs->view, index, cpu)->top))
			cache_make_list(slabs, index, cpu);
}

bool cache_note_growth(struct slabs *slabs, uint32_t index)
{
	struct cache *cache = &slabs->caches.all[index];
	uint32_t end = list_end(cache, index);

	if (cache->most_objects < SHM_MAX_LIST_OBJECTS)
		cache->most_objects =
			(uint32_t)MAX(cache->most_objects,
				      MIN(cache_sum(slabs, index, objects), SHM_MAX_LIST_OBJECTS));
	return list_end(cache, index) != end;
}

/* A busy list may show the same `top` each time and so look idle. Draining it costs one refill. */
bool cache_find_idle_lists(struct slabs *slabs, uint32_t index, int64_t now, int64_t before)
{
	struct cache_list *lists = slabs->caches.all[index].lists;
	bool found = false;

	for (uint32_t cpu = 0; lists && cpu < slabs->view->cpu_count; cpu++) {
		struct cache_list *list = &lists[cpu];
		uint32_t top = load_relaxed(&view_list(slabs->view, index, cpu)->top);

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

static bool list_has_object(const struct slabs *slabs, uint32_t index, uint32_t cpu)
{
	struct shm_list *list = view_list(slabs->view, index, cpu);
	uint32_t top = load_acquire(&list->top);

	if (!cpu_list_top_is_sound(index, top) ||
	    cpu_list_pages(index, top) > slabs->caches.all[index].lists[cpu].pages)
		return false;

	/* An aborted push, or a pop beside this walk, puts a stale hint above good ones. */
	for (; top > cpu_list_bottom(index); top -= (uint32_t)sizeof(struct shm_hint)) {
		uint32_t word = ref_index(load_relaxed(&cpu_list_hint(list, top)->ref));

		if (view_has_word(slabs->view, word) &&
		    word_holder(load_acquire(&slabs->view->words[word])) ==
			    holder_make(HOLDER_CPU, cpu))
			return true;
	}
	return false;
}

void cache_settle(struct slabs *slabs, uint32_t index)
{
	for (uint32_t arena = 0; arena < slabs->arenas->count; arena++)
		store_ordered(&view_pool(slabs->view, index, arena)->settled, 1);
}

/* The lists come first, since a flush takes objects off a list before it clears `settled`. */
bool cache_is_settled(const struct slabs *slabs, uint32_t index)
{
	for (uint32_t cpu = 0; slabs->caches.all[index].lists && cpu < slabs->view->cpu_count;
	     cpu++)
		if (list_has_object(slabs, index, cpu))
			return false;
	for (uint32_t arena = 0; arena < slabs->arenas->count; arena++)
		if (!load_ordered(&view_pool(slabs->view, index, arena)->settled))
			return false;
	return true;
}
