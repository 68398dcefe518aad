/* The steps of freeing that several calls share: by address, by ref, in bulk, and after a hold. */
#pragma once

#include "base/probe.h"
#include "client/handle/object.h"
#include "shm/hold.h"

/* Finds the object at `address`, which must belong to `cache` unless that is NULL. */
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

/* Finds the word of the cache's object at `offset`, which is below the process's `fast_span`. */
ALWAYS_INLINE bool cache_find_word(const struct slub_cache *cache, uint64_t offset, uint32_t *index)
{
	const struct shm_page *page = &cache->view.pages[offset >> SHM_PAGE_SHIFT];

	return likely(page_find(page, offset, index)) &&
	       likely(page->list_offset == cache->list_offset);
}

/* Does rseq_push(), and fires the probe for a free. */
ALWAYS_INLINE bool push_onto(struct rseq_thread thread, const char *lists, uint32_t index,
			     uint64_t offset, const uint8_t *arena)
{
	if (unlikely(!rseq_push(thread, lists, index, offset, arena)))
		return false;
	PROBE(libslub, free, offset);
	return true;
}

ALWAYS_INLINE bool push(const struct slub_heap *heap, const uint32_t *holder, uint32_t list_offset,
			uint32_t index, uint64_t offset, const uint8_t *arena)
{
	return push_onto(heap_thread(heap, holder), heap->view.cpus + list_offset, index, offset,
			 arena);
}

/* Lets the fast path see the part of the page map that has been backed since it last looked. */
void fast_span_refresh(struct slub_heap *heap);

/* Frees an object whose word only this thread may write. */
void object_release(struct slub_heap *heap, uint32_t cache, struct shm_object *object);

/* Frees an object whose word anyone may write. Returns false if the word has changed, and
 * `object->word` then has the new value. */
bool object_free_shared(struct slub_heap *heap, struct shm_object *object);

/* Takes an object from its owner and makes it LENT 0. The process has an identity. Returns false if
 * the word has changed, and `object->word` then has the new value. */
bool object_lend(struct slub_heap *heap, struct shm_object *object);

/* Adds a hold for a process with an identity, and stores its place in `*entry`. Fails with
 * -ENOBUFS, -EOVERFLOW or -ENOMEM. */
int hold_table_add(struct slub_heap *heap, uint64_t key, uint64_t **entry);

/* Removes a hold, or returns false if there is none. `entry` is usually NULL. To undo an addition
 * that never took effect, pass the entry that it got: a concurrent search may already have passed
 * that entry, and must still find the process's other holds on the object. */
bool hold_table_remove(struct slub_heap *heap, uint64_t key, uint64_t *entry);

/* Returns the entry that has `key`, or NULL. */
uint64_t *hold_table_find(struct slub_heap *heap, uint64_t key);

/* As hold_table_remove(), and frees the object if this was the last hold that kept it. */
bool hold_drop(struct slub_heap *heap, uint64_t key, uint64_t *entry);

/* Whether the object has been broadcast, and this process has a share of it. */
bool share_is_held(struct slub_heap *heap, const struct shm_object *object);
