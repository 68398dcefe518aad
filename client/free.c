/* Freeing by address. Nothing here waits, and all of it is safe in a signal handler. */
#include "client/free.h"

#include "client/identity.h"
#include "client/object.h"
#include "shm/doorbell.h"
#include "shm/partial.h"
#include "shm/slab.h"

#include <string.h>

enum {
	ONLY_ARENA = -1,
};

ALWAYS_INLINE bool push(const struct slub_heap *heap, const struct shm_page *page,
			const uint32_t *holder, uint32_t index, uint64_t offset, int arena)
{
	return rseq_push(heap->rseq_area, &heap->process.rseq_cpus,
			 heap->view.cpus + page->list_offset, heap->view.words, holder, index,
			 offset, arena);
}

/* For an object whose word only this thread may write. */
static void object_release(struct slub_heap *heap, uint32_t cache, const struct shm_object *object)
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

bool object_free_shared(struct slub_heap *heap, struct shm_object *object)
{
	const struct shm_slab *slab = view_slab_of(&heap->view, object->index);
	uint64_t *word = &heap->view.words[object->index];
	uint32_t holder = identity_holder(heap);

	if (likely(holder)) {
		uint64_t won = word_renew(object->word, holder_make(HOLDER_FREEING, holder));

		if (!compare_swap(word, &object->word, won))
			return false;
		object->word = won;
		object_release(heap, slab->cache, object);
		return true;
	}

	/* A forked child would have to wait for an identity, and needs none to skip the list. */
	uint32_t mark = load_relaxed(&slab->mark);

	if (!compare_swap(word, &object->word,
			  word_renew(object->word, holder_make(HOLDER_FREE, 0))))
		return false;
	partial_mark(&heap->view, mark);
	return true;
}

static int object_free(struct slub_heap *heap, uint32_t cache, struct shm_object *object)
{
	uint32_t holder = identity_holder(heap);

	while (word_is_for(object->word, holder)) {
		if (!word_is_shared(object->word)) {
			object_release(heap, cache, object);
			return 0;
		}
		/* Since the page map was read, another may have freed it, and its word have moved.
		 */
		if (view_offset_of(&heap->view, object->index) != object->offset)
			return object_refuse_word(HOLDER_RETIRED);
		if (object_free_shared(heap, object))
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

	if (span != load_relaxed(&heap->process.fast_span) &&
	    load_acquire(&heap->process.rseq_cpus))
		store_release(&heap->process.fast_span, span);
}

static NOINLINE int free_slow(struct slub_heap *heap, void *address, const struct slub_cache *cache)
{
	const struct shm_page *page;
	struct shm_object object;

	if (is_nothing(address))
		return 0;
	if (!heap)
		return error_no_heap();

	int error = object_find_in(heap, cache, address, &object, &page);

	if (error)
		return error;
	if (heap->view.arena_count == 1)
		fast_span_refresh(heap);
	else if (push(heap, page, &heap->process.holder, object.index, object.offset, page->arena))
		return 0;
	return object_free(heap, page_cache(page), &object);
}

ALWAYS_INLINE bool free_fast(const struct slub_heap *heap, const void *address,
			     const struct slub_cache *cache)
{
	uint64_t offset = heap_offset(heap, address);
	uint32_t index;

	if (unlikely(offset >= load_acquire(&heap->process.fast_span)))
		return false;

	const struct shm_page *page = &heap->view.pages[offset >> SHM_PAGE_SHIFT];

	return likely(page_find(page, offset, &index)) &&
	       likely(!cache || page->list_offset == cache->list_offset) &&
	       likely(push(heap, page, &heap->process.holder, index, offset, ONLY_ARENA));
}

FAST_PATH int slub_free(slub_heap *heap, void *object)
{
	if (likely(heap) && free_fast(heap, object, NULL))
		return 0;
	return free_slow(heap, object, NULL);
}

FAST_PATH int slub_cache_free(slub_cache *cache, void *object)
{
	if (unlikely(!cache))
		return error_no_cache();
	if (free_fast(cache->heap, object, cache))
		return 0;
	return free_slow(cache->heap, object, cache);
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

	if (error ||
	    likely(push(heap, page, &bulk->claimed, object.index, object.offset, page->arena)))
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
