/* Freeing by address. Nothing here waits, and all of it is safe in a signal handler. */
#include "client/free.h"

#include "client/identity.h"
#include "client/object.h"
#include "shm/doorbell.h"
#include "shm/partial.h"
#include "shm/slab.h"

enum {
	ONLY_ARENA = -1,
};

ALWAYS_INLINE bool push(const struct slub_heap *heap, const struct shm_page *page, uint32_t index,
			uint64_t offset, int arena)
{
	return rseq_push(heap->rseq_area, &heap->process.rseq_cpus,
			 heap->view.cpus + page->list_offset, &heap->view.words[index], index,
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

bool object_free_shared(struct slub_heap *heap, uint32_t cache, struct shm_object *object)
{
	uint64_t *word = &heap->view.words[object->index];
	uint32_t holder = identity_holder(heap);

	if (likely(holder)) {
		uint64_t won = word_renew(object->word, holder_make(HOLDER_FREEING, holder));

		if (!compare_swap(word, &object->word, won))
			return false;
		object->word = won;
		object_release(heap, cache, object);
		return true;
	}

	/* A forked child would have to wait for an identity, and needs none to skip the list. */
	uint32_t mark = load_relaxed(&view_slab_of(&heap->view, object->index)->mark);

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
		if (object_free_shared(heap, cache, object))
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
	else if (word_kind(object.word) == HOLDER_CLIENT &&
		 (uint32_t)object.word == identity_holder(heap) &&
		 push(heap, page, object.index, object.offset, page->arena))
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
	       likely(word_load_holder(&heap->view.words[index]) == heap->process.holder) &&
	       likely(push(heap, page, index, offset, ONLY_ARENA));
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

/* A bulk free first checks each object and sets the process's own ones FREEING, which also finds
 * one that is listed twice. Only then does it free them. */
ALWAYS_INLINE int bulk_claim(const struct slub_cache *cache, uint32_t holder, const void *address)
{
	const struct shm_page *page;
	struct shm_object object;
	int error = object_find_in(cache->heap, cache, address, &object, &page);

	if (error)
		return error;
	if (!word_is_for(object.word, holder))
		return object_refuse_word(object.word);
	if (!word_is_shared(object.word))
		word_store_holder(
			&cache->heap->view.words[object.index],
			(uint32_t)word_pass(object.word, holder_make(HOLDER_FREEING, holder)));
	return 0;
}

static void bulk_unclaim(const struct slub_heap *heap, uint32_t holder, const void *address)
{
	struct shm_object object;

	if (!object_find(heap, address, &object) &&
	    word_holder(object.word) == holder_make(HOLDER_FREEING, holder))
		store_relaxed(&heap->view.words[object.index], word_pass(object.word, holder));
}

ALWAYS_INLINE int bulk_release(struct slub_heap *heap, uint32_t holder, const void *address)
{
	const struct shm_page *page;
	struct shm_object object;
	uint32_t claimed = holder_make(HOLDER_FREEING, holder);
	int error = object_find_in(heap, NULL, address, &object, &page);

	if (error)
		return error;
	if (likely((uint32_t)object.word == claimed) &&
	    likely(push(heap, page, object.index, object.offset, page->arena)))
		return 0;
	if (word_holder(object.word) != claimed)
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
	int error = 0;

	for (size_t at = 0; at < count; at++) {
		error = is_nothing(objects[at]) ? 0 : bulk_claim(cache, holder, objects[at]);
		if (unlikely(error)) {
			while (at--)
				if (!is_nothing(objects[at]))
					bulk_unclaim(cache->heap, holder, objects[at]);
			return error;
		}
	}
	for (size_t at = 0; at < count; at++)
		if (!is_nothing(objects[at]))
			error = bulk_release(cache->heap, holder, objects[at]) ?: error;
	return error;
}
