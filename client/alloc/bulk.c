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

/* Makes the hints of objects that are all the process's own, in one arena, and with the cache's
 * usual flags, and claims them. Returns how many it has claimed before one that is not. Out of
 * line, the loop keeps all that it needs in registers. */
static NOINLINE size_t plain_claim(const struct slub_cache *cache, uint32_t claimed, uint64_t arena,
				   size_t count, void *const *objects, struct shm_hint *hints)
{
	uint64_t first = arena << cache->view.arena_shift;
	uint64_t span = (uint64_t)load_acquire(&cache->view.limits->pages[arena]) << SHM_PAGE_SHIFT;
	const struct shm_page *pages = cache->view.pages;
	uintptr_t base = (uintptr_t)cache->view.base;
	word_half *halves = (word_half *)cache->view.words;
	uint32_t list_offset = cache->list_offset;
	uint32_t holder = cache->holder;
	struct shm_hint *hint = hints;

	if (unlikely((uintptr_t)objects[0] - base - first >= span))
		return 0;

	/* All of a cache's pages have the same stride. */
	const struct shm_page model = pages[((uintptr_t)objects[0] - base) >> SHM_PAGE_SHIFT];

	for (void *const *end = objects + count; objects < end; objects++, hint++) {
		uint64_t offset = (uintptr_t)*objects - base;
		const struct shm_page *page = &pages[offset >> SHM_PAGE_SHIFT];
		uint32_t index;

		if (unlikely(offset - first >= span || page->list_offset != list_offset ||
			     !page_find_like(page, &model, offset, &index)))
			break;

		word_half *word = &halves[2 * (size_t)index];

		if (unlikely(word[0] != holder))
			break;
		((word_half *)&hint->ref)[0] = index;
		((word_half *)&hint->ref)[1] = word[1];
		hint->offset = offset;
		word[0] = claimed;
	}
	return (size_t)(hint - hints);
}

/* Frees an object that the list has not taken, and flushes the list if it is full. Its quota has
 * been released already, which the word shows by losing its claim. */
static NOINLINE void plain_release(const struct slub_cache *cache, const struct shm_hint *hint,
				   uint32_t claimed)
{
	struct shm_object object = {
		hint->offset,
		(hint->ref & WORD_GENERATION_MASK) | (claimed & ~(uint32_t)HOLDER_CLAIMED),
		ref_index(hint->ref),
	};

	store_relaxed(&cache->view.words[object.index], object.word);
	object_release(cache->heap, cache->handle.index, &object);
}

/* Frees the usual bulk with one look at each word, and one sequence for all that the list takes. */
ALWAYS_INLINE bool bulk_free_plain(const struct slub_cache *cache, const struct bulk *bulk,
				   size_t count, void *const *objects)
{
	struct slub_heap *heap = bulk->heap;
	uint64_t arena = heap_offset(heap, objects[0]) >> cache->view.arena_shift;
	bool counts = quota_is_counted(heap);
	struct rseq_thread thread =
		counts ? thread_counted(heap, cache_thread(cache)) : cache_thread(cache);
	uint32_t claimed = bulk->claimed | (cache->holder & HOLDER_CONSTRUCTED);
	struct shm_hint hints[PLAIN_BULK];

	if (unlikely(!bulk->holder || arena >= cache->view.arena_count))
		return false;

	size_t plain = plain_claim(cache, claimed, arena, count, objects, hints);

	if (unlikely(plain < count)) {
		while (plain--)
			word_store_holder(&cache->view.words[ref_index(hints[plain].ref)],
					  cache->holder);
		return false;
	}
	if (unlikely(counts))
		quota_release(heap, count * cache->view.caches[cache->handle.index].stride);
	thread.holder = &claimed;
	for (const struct shm_hint *hint = hints; hint < hints + count; hint++) {
		size_t pushed = rseq_push_batch(thread, cache->lists, (uint8_t)arena,
						(size_t)(hints + count - hint), hint);

		for (size_t at = 0; unlikely(PROBE_IS_ON(libslub, free)) && at < pushed; at++)
			PROBE(libslub, free, hint[at].offset);
		hint += pushed;
		if (likely(hint == hints + count))
			break;
		plain_release(cache, hint, claimed);
	}
	return true;
}

FAST_PATH int slub_cache_free_bulk(slub_cache *cache, size_t count, void **objects)
{
	if (!cache)
		return error_no_cache();
	if (count && !objects)
		return error_no_array();

	uint32_t holder = identity_holder(cache->heap);
	struct bulk bulk = { cache->heap, holder,
			     holder_make(HOLDER_FREEING, holder) | HOLDER_CLAIMED, 0 };
	int error = 0;

	if (likely(count - 1 < PLAIN_BULK) && likely(bulk_free_plain(cache, &bulk, count, objects)))
		return 0;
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
