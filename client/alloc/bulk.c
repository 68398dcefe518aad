/* Frees many objects, all or none. A first pass checks each object and claims the process's own,
 * which also finds one that is listed twice. Only the second pass frees them. */
#include "client/alloc/alloc.h"

#include <string.h>

enum {
	PLAIN_BULK = 256,
};

struct bulk {
	struct slub_heap *heap;
	uint32_t holder;
	uint32_t claimed;
	size_t shared; /* objects that others may write or hold, and so cannot be claimed */
};

static int bulk_claim(struct bulk *bulk, const struct slub_cache *cache, const void *address)
{
	const struct shm_page *page;
	struct shm_object object;
	int error = object_find_in(bulk->heap, cache, address, &object, &page);

	if (error)
		return error;
	if (!word_is_for(object.word, bulk->holder) && !share_is_held(bulk->heap, &object))
		return object_refuse_word(object.word);
	if (!word_is_private(object.word))
		bulk->shared++;
	else
		word_store_holder(&bulk->heap->view.words[object.index],
				  (uint32_t)word_pass(object.word, bulk->claimed));
	return 0;
}

static NOINLINE int bulk_find_repeats(struct slub_heap *heap, size_t count, void *const *objects)
{
	AUTO_FREE void **sorted = calloc(count, sizeof(*sorted));

	if (!sorted)
		return error_note(-ENOMEM,
				  "no memory is left to check the objects; free them singly");
	memcpy(sorted, objects, count * sizeof(*sorted));
	qsort(sorted, count, sizeof(*sorted), address_compare);
	for (size_t at = 1; at < count; at++)
		if (sorted[at] == sorted[at - 1] && !is_nothing(sorted[at]))
			return debug_refuse_free(heap, sorted[at],
						 object_refuse_word(HOLDER_RETIRED));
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

static int bulk_release(const struct bulk *bulk, void *address)
{
	struct slub_heap *heap = bulk->heap;
	const struct shm_page *page;
	struct shm_object object;
	int error = object_find_in(heap, NULL, address, &object, &page);

	if (error || likely(push(heap, &bulk->claimed, page->list_offset, object.index,
				 object.offset, &page->arena)))
		return error;
	if (!bulk_has_claimed(bulk, object.word))
		return slub_free(heap, address);
	object_release(heap, page_cache(page), &object);
	return 0;
}

/* Frees the usual bulk, a few of the process's own objects without flags, and looks up each word
 * only once. For any other bulk it changes nothing, and returns false. */
ALWAYS_INLINE bool bulk_free_plain(const struct slub_cache *cache, const struct bulk *bulk,
				   size_t count, void *const *objects)
{
	uint64_t span = bulk->holder ? load_acquire(&bulk->heap->process.fast_span) : 0;
	uintptr_t base = (uintptr_t)cache->view.base;
	uint64_t *words = cache->view.words;
	struct rseq_thread thread = cache_thread(cache);
	uint32_t indexes[PLAIN_BULK];

	for (size_t at = 0; at < count; at++) {
		uint64_t offset = (uintptr_t)objects[at] - base;

		if (unlikely(offset >= span || !cache_find_word(cache, offset, &indexes[at]) ||
			     word_load_holder(&words[indexes[at]]) != bulk->holder)) {
			while (at--)
				word_store_holder(&words[indexes[at]], bulk->holder);
			return false;
		}
		word_store_holder(&words[indexes[at]], bulk->claimed);
	}
	thread.holder = &bulk->claimed;
	for (size_t at = 0; at < count; at++) {
		uint64_t offset = (uintptr_t)objects[at] - base;

		if (unlikely(!push_onto(thread, cache->lists, indexes[at], offset, NULL)))
			object_release(bulk->heap, cache->handle.index,
				       &(struct shm_object){ offset,
							     load_relaxed(&words[indexes[at]]),
							     indexes[at] });
	}
	return true;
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

	if (likely(count <= PLAIN_BULK) && likely(bulk_free_plain(cache, &bulk, count, objects)))
		return 0;
	fast_span_refresh(cache->heap);
	for (size_t at = 0; at < count; at++)
		if (!is_nothing(objects[at]) &&
		    unlikely(error = bulk_claim(&bulk, cache, objects[at])))
			return bulk_undo(&bulk, at, objects,
					 debug_refuse_free(cache->heap, objects[at], error));
	if (bulk.shared > 1 && (error = bulk_find_repeats(cache->heap, count, objects)))
		return bulk_undo(&bulk, count, objects, error);
	for (size_t at = 0; at < count; at++)
		if (!is_nothing(objects[at]))
			error = bulk_release(&bulk, objects[at]) ?: error;
	return error;
}
