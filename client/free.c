/* Freeing by address. Nothing here waits, and all of it is safe in a signal handler. */
#include "client/free.h"

#include "client/identity.h"
#include "client/object.h"
#include "shm/doorbell.h"
#include "shm/partial.h"
#include "shm/slab.h"

#include <string.h>

/* `arena` is as for rseq_push(). */
ALWAYS_INLINE bool push(const struct slub_heap *heap, const uint32_t *holder, uint32_t list_offset,
			uint32_t index, uint64_t offset, const uint8_t *arena)
{
	return rseq_push(heap_thread(heap, holder), heap->view.cpus + list_offset, index, offset,
			 arena);
}

/* For an object whose word only this thread may write. */
static NOINLINE void object_release(struct slub_heap *heap, uint32_t cache,
				    const struct shm_object *object)
{
	const struct shm_view *view = &heap->view;
	struct cpu_lists lists = { view, heap->rseq_area, cache };
	uint32_t cpu = rseq_cpu(heap->rseq_area);

	if (cpu < view->cpu_count && view->caches[cache].list_objects) {
		enum cpu_list_outcome outcome = cpu_list_push(&lists, object);

		if (outcome == CPU_LIST_FULL) {
			cpu_list_flush(&lists, view->caches[cache].batch);
			outcome = cpu_list_push(&lists, object);
		}
		if (outcome == CPU_LIST_PUSHED)
			return;
		if (!load_relaxed(&view_list(view, cache, cpu)->end))
			doorbell_ask_list(view, cache, cpu);
	}
	slab_put(view, object);
}

/* A forked child would have to wait for an identity, and needs none to skip the list. */
static NOINLINE bool free_without_identity(struct slub_heap *heap, struct shm_object *object)
{
	uint32_t mark = load_relaxed(&view_slab_of(&heap->view, object->index)->mark);

	if (!compare_swap(&heap->view.words[object->index], &object->word,
			  word_renew(object->word, holder_make(HOLDER_FREE, 0))))
		return false;
	partial_mark(&heap->view, mark);
	return true;
}

ALWAYS_INLINE bool free_shared(struct slub_heap *heap, struct shm_object *object)
{
	uint32_t holder = identity_holder(heap);

	if (unlikely(!holder))
		return free_without_identity(heap, object);

	const struct shm_slab *slab = view_slab_of(&heap->view, object->index);
	uint32_t freeing = holder_make(HOLDER_FREEING, holder);
	uint64_t won = word_renew(object->word, freeing);

	if (unlikely(!compare_swap(&heap->view.words[object->index], &object->word, won)))
		return false;

	uint8_t arena = (uint8_t)slab->arena;

	object->word = won;
	if (unlikely(!push(heap, &freeing, slab->cache * (uint32_t)sizeof(struct shm_list),
			   object->index, object->offset, &arena)))
		object_release(heap, slab->cache, object);
	return true;
}

bool object_free_shared(struct slub_heap *heap, struct shm_object *object)
{
	return free_shared(heap, object);
}

ALWAYS_INLINE int object_free(struct slub_heap *heap, uint32_t cache, struct shm_object *object)
{
	while (word_is_for(object->word, identity_holder(heap))) {
		if (!word_is_shared(object->word)) {
			object_release(heap, cache, object);
			return 0;
		}
		/* Another may have freed it, and its word have moved, since the page was read. */
		if (unlikely(view_offset_of(&heap->view, object->index) != object->offset))
			return object_refuse_word(HOLDER_RETIRED);
		if (likely(free_shared(heap, object)))
			return 0;
	}
	return object_refuse_word(object->word);
}

static bool is_nothing(const void *address)
{
	return !address || address == SLUB_ZERO_SIZE_PTR;
}

/* `cache` may be NULL for any. */
ALWAYS_INLINE int object_find_in(const struct slub_heap *heap, const struct slub_cache *cache,
				 const void *address, struct shm_object *object,
				 const struct shm_page **page)
{
	*page = object_locate(heap, address, object);
	if (unlikely(!*page))
		return object_refuse_address(heap, address);
	if (unlikely(cache && (*page)->list_offset != cache->list_offset))
		return error_note(-EINVAL, "the object belongs to another cache");
	object->word = word_load_halves(&heap->view.words[object->index]);
	return 0;
}

/* Lets the fast path see the part of the page map that has been backed since it last looked. */
static void fast_span_refresh(struct slub_heap *heap)
{
	uint64_t span = (uint64_t)load_acquire(&heap->view.limits->pages[0]) << SHM_PAGE_SHIFT;

	if (heap->view.arena_count == 1 && load_acquire(&heap->process.rseq_cpus))
		store_release(&heap->process.fast_span, span);
}

static NOINLINE int free_slow(struct slub_heap *heap, void *address, const struct slub_cache *cache)
{
	const struct shm_page *page;
	struct shm_object object;

	if (unlikely(is_nothing(address)))
		return 0;
	if (unlikely(!heap))
		return error_no_heap();

	int error = object_find_in(heap, cache, address, &object, &page);

	if (unlikely(error))
		return error;
	if (unlikely(object.offset >= load_relaxed(&heap->process.fast_span)))
		fast_span_refresh(heap);
	return object_free(heap, page_cache(page), &object);
}

static NOINLINE int free_by_offset(struct slub_heap *heap, uint64_t offset,
				   const struct slub_cache *cache)
{
	return free_slow(heap, (void *)((uintptr_t)heap->view.base + offset), cache);
}

/* With several arenas, each has its own part of the page map, and an object must go to its own. */
static NOINLINE int free_among_arenas(struct slub_heap *heap, uint64_t offset,
				      const struct slub_cache *cache)
{
	const struct shm_page *page =
		heap->view.arena_count > 1 ? view_page(&heap->view, offset) : NULL;
	uint32_t index;

	if (likely(page && page_find(page, offset, &index) &&
		   (!cache || page->list_offset == cache->list_offset) &&
		   push(heap, &heap->process.holder, page->list_offset, index, offset,
			&page->arena)))
		return 0;
	return free_by_offset(heap, offset, cache);
}

ALWAYS_INLINE int free_fast(struct slub_heap *heap, const void *address,
			    const struct slub_cache *cache, bool has_cache)
{
	uint64_t offset = heap_offset(heap, address);
	uint32_t index;

	if (unlikely(offset >= load_acquire(&heap->process.fast_span)))
		return free_among_arenas(heap, offset, cache);

	const struct shm_page *page = &heap->view.pages[offset >> SHM_PAGE_SHIFT];
	/* The cache's own copy is known sooner than the page's. */
	uint32_t list_offset = has_cache ? cache->list_offset : page->list_offset;

	if (likely(page_find(page, offset, &index)) && likely(page->list_offset == list_offset) &&
	    likely(push(heap, &heap->process.holder, list_offset, index, offset, NULL)))
		return 0;
	return free_by_offset(heap, offset, cache);
}

FAST_PATH int slub_free(slub_heap *heap, void *object)
{
	return likely(heap) ? free_fast(heap, object, NULL, false) : free_slow(NULL, object, NULL);
}

static NOINLINE int refuse_no_cache(void)
{
	return error_no_cache();
}

FAST_PATH int slub_cache_free(slub_cache *cache, void *object)
{
	return likely(cache) ? free_fast(cache->heap, object, cache, true) : refuse_no_cache();
}

/* A bulk free first checks each object and claims the process's own ones, which also finds one that
 * is listed twice. Only then does it free them. */
struct bulk {
	struct slub_heap *heap;
	uint32_t holder;
	uint32_t claimed;
	size_t shared; /* objects that anyone may write, and so cannot be claimed */
};

ALWAYS_INLINE int bulk_claim(struct bulk *bulk, const struct slub_cache *cache, const void *address)
{
	const struct shm_page *page;
	struct shm_object object;
	int error = object_find_in(bulk->heap, cache, address, &object, &page);

	if (error)
		return error;
	if (!word_is_for(object.word, bulk->holder))
		return object_refuse_word(object.word);
	if (word_is_shared(object.word))
		bulk->shared++;
	else
		word_store_holder(&bulk->heap->view.words[object.index],
				  (uint32_t)word_pass(object.word, bulk->claimed));
	return 0;
}

static int address_compare(const void *left, const void *right)
{
	uintptr_t a = *(const uintptr_t *)left;
	uintptr_t b = *(const uintptr_t *)right;

	return (a > b) - (a < b);
}

static NOINLINE int bulk_find_repeats(size_t count, void *const *objects)
{
	AUTO_FREE void **sorted = calloc(count, sizeof(*sorted));

	if (!sorted)
		return error_note(-ENOMEM,
				  "no memory is left to check the objects; free them singly");
	memcpy(sorted, objects, count * sizeof(*sorted));
	qsort(sorted, count, sizeof(*sorted), address_compare);
	for (size_t at = 1; at < count; at++)
		if (sorted[at] == sorted[at - 1] && !is_nothing(sorted[at]))
			return object_refuse_word(HOLDER_RETIRED);
	return 0;
}

static bool bulk_has_claimed(const struct bulk *bulk, uint64_t word)
{
	return ((uint32_t)word & ~(uint32_t)HOLDER_CONSTRUCTED) == bulk->claimed;
}

static NOINLINE int bulk_undo(const struct bulk *bulk, size_t count, void *const *objects,
			      int error)
{
	for (size_t at = 0; at < count; at++) {
		struct shm_object object;

		if (!is_nothing(objects[at]) && !object_find(bulk->heap, objects[at], &object) &&
		    bulk_has_claimed(bulk, object.word))
			store_relaxed(&bulk->heap->view.words[object.index],
				      word_pass(object.word, bulk->holder));
	}
	return error;
}

ALWAYS_INLINE int bulk_release(const struct bulk *bulk, const void *address)
{
	struct slub_heap *heap = bulk->heap;
	const struct shm_page *page;
	struct shm_object object;
	int error = object_find_in(heap, NULL, address, &object, &page);

	if (error || likely(push(heap, &bulk->claimed, page->list_offset, object.index,
				 object.offset, &page->arena)))
		return error;
	if (!bulk_has_claimed(bulk, object.word))
		return object_free(heap, page_cache(page), &object);
	object_release(heap, page_cache(page), &object);
	return 0;
}

int slub_cache_free_bulk(slub_cache *cache, size_t count, void **objects)
{
	if (!cache)
		return error_no_cache();
	if (count && !objects)
		return error_no_array();

	uint32_t holder = identity_holder(cache->heap);
	struct bulk bulk = { cache->heap, holder,
			     holder_make(HOLDER_FREEING, holder) | HOLDER_CLAIMED, 0 };
	int error = 0;

	for (size_t at = 0; at < count; at++)
		if (!is_nothing(objects[at]) &&
		    unlikely(error = bulk_claim(&bulk, cache, objects[at])))
			return bulk_undo(&bulk, at, objects, error);
	if (bulk.shared > 1 && (error = bulk_find_repeats(count, objects)))
		return bulk_undo(&bulk, count, objects, error);
	for (size_t at = 0; at < count; at++)
		if (!is_nothing(objects[at]))
			error = bulk_release(&bulk, objects[at]) ?: error;
	return error;
}
