/* The steps of allocating, freeing and handing over an object that several calls share. */
#pragma once

#include "base/probe.h"
#include "client/alloc/quota.h"
#include "client/connection/rpc.h"
#include "client/debug/debug.h"
#include "client/handle/holds.h"
#include "shm/slab.h"

enum {
	ANY_NODE = -1,
};

struct alloc_request {
	struct slub_heap *heap;
	uint32_t cache;
	uint32_t serial; /* 0 for a general cache, which is never destroyed */
	uint64_t asked;	 /* the bytes that the caller wants; 0 for a named cache */
	uint64_t size;	 /* `size` and `align` matter only for large and packed objects */
	uint64_t align;
	unsigned flags;
	int node;
	bool continues; /* not the first object of a bulk call, so no failure is injected */
	bool is_spare;	/* nobody needs it yet, so only a free object that is at hand will do */
	bool grows;	/* a large object is likely to grow further, and so should get a tail */
};

/* Gets an object for the process by any means, up to asking the daemon to grow the cache. */
int object_obtain(const struct alloc_request *request, struct shm_object *object);

/* Does slub_alloc() without the fast path. It fills in the request's `cache` and `size`. */
void *alloc_general(struct alloc_request *request);

/* These two resize a large object that the caller or the heap owns, without moving it. They return
 * -ENOSPC if that is not possible. large_resize() stays within the slab, and large_extend() first
 * asks the daemon to lengthen it. */
int large_resize(struct slub_heap *heap, const struct shm_object *object, size_t size,
		 unsigned flags);
int large_extend(struct slub_heap *heap, const struct shm_object *object, size_t size,
		 unsigned flags);

/* Searches these arenas for a free object of the cache's reserve, and cannot miss one. */
bool reserve_take(struct slab_request *request, const uint8_t *arenas, uint32_t arena_count,
		  struct shm_object *object);

/* Allocates up to `count` objects, as far as the cache has them at hand. Returns how many. */
size_t cache_alloc_spare(slub_cache *cache, size_t count, void **objects);

/* Orders pointers for qsort(), and so also ranges, as a struct iovec starts with its address. */
static inline int address_compare(const void *left, const void *right)
{
	uintptr_t a = (uintptr_t)(*(void *const *)left);
	uintptr_t b = (uintptr_t)(*(void *const *)right);

	return (a > b) - (a < b);
}

/* Checks the name of an object or a channel, and points `bytes` at it for a request. */
int name_prepare(const slub_heap *heap, const char *name, ProtobufCBinaryData *bytes);

/* Returns 1 if the object has a name, 0 if not, or a negative errno. In the rare case that it needs
 * the daemon, it heeds SLUB_NOWAIT in `flags`. */
int object_is_named(slub_heap *heap, const struct shm_object *object, unsigned flags);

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

/* Frees an object whose word only this thread may write, and its members if it is a root. */
void object_release(struct slub_heap *heap, uint32_t cache, struct shm_object *object);

/* Frees a member whose root has the word `root`. Returns as object_free_shared() does. */
bool member_release(struct slub_heap *heap, struct shm_object *member, uint64_t root);

/* Makes an object that the caller has just allocated for `size` bytes a member of that root's
 * group. */
int member_adopt(struct slub_heap *heap, uint32_t root, struct shm_object *object, size_t size,
		 unsigned flags);

/* Frees an object whose word anyone may write. Returns false if the word has changed, and
 * `object->word` then has the new value. */
bool object_free_shared(struct slub_heap *heap, struct shm_object *object);

/* Does the same for a word without HELD, in the process whose identity is `holder`. */
ALWAYS_INLINE bool object_free_unheld(struct slub_heap *heap, struct shm_object *object,
				      uint32_t holder)
{
	const struct shm_slab *slab = view_slab_of(&heap->view, object->index);
	uint32_t freeing = holder_make(HOLDER_FREEING, holder);
	uint64_t won = word_renew(object->word, freeing);

	heap_enter_range(heap, object->index);
	if (unlikely(!compare_swap(&heap->view.words[object->index], &object->word, won)))
		return false;

	uint8_t arena = (uint8_t)slab->arena;

	quota_pass(heap, object->index, object->word, freeing);
	object->word = won;
	if (unlikely(!push(heap, &freeing, slab->cache * (uint32_t)sizeof(struct shm_list),
			   object->index, object->offset, &arena)))
		object_release(heap, slab->cache, object);
	return true;
}

/* Takes an object from its owner and makes it LENT 0. The process has an identity. Returns false if
 * the word has changed, and `object->word` then has the new value. */
bool object_lend(struct slub_heap *heap, struct shm_object *object);

enum {
	HOLD_COUNT_MASK = (1 << 15) - 1,
	HOLD_SHARE = 1 << 15,
	HOLD_GENERATION_SHIFT = 16,
};

/* A hold's key is index:32 | tag:17 | 0:15. The tag has part of the generation, to catch wrong
 * refs. */
static inline uint64_t hold_key(uint64_t ref)
{
	return (uint64_t)ref_index(ref) << 32 | (uint32_t)(ref >> 32) << HOLD_GENERATION_SHIFT;
}

static inline uint64_t share_key(uint32_t index)
{
	return (uint64_t)index << 32 | HOLD_SHARE;
}

/* Adds a hold for a process with an identity, and stores its place in `*entry`. Fails with
 * -ENOBUFS, -EOVERFLOW or -ENOMEM. */
int hold_table_add(struct slub_heap *heap, uint64_t key, uint64_t **entry);

/* Removes a hold, or returns false if there is none. `entry` is usually NULL. To undo an addition
 * that never took effect, pass the entry that it got: a concurrent search may already have passed
 * that entry, and must still find the process's other holds on the object. */
bool hold_table_remove(struct slub_heap *heap, uint64_t key, uint64_t *entry);

/* If a fork has deferred the removal of `entry`, returns a key with which to remove it, else 0. */
uint64_t hold_table_resume(struct slub_heap *heap, uint64_t *entry);

/* Returns the entry that has `key`, or NULL. */
uint64_t *hold_table_find(struct slub_heap *heap, uint64_t key);

/* As hold_table_remove(), and frees the object if this was the last hold that kept it. */
bool hold_drop(struct slub_heap *heap, uint64_t key, uint64_t *entry);

/* Whether the object has been broadcast, and this process has a share of it. */
bool share_is_held(struct slub_heap *heap, const struct shm_object *object);

/* Makes an object of the caller's or the heap's shared, so that a ref to it is good, and adds
 * `flags` to its word. */
int object_offer(struct slub_heap *heap, const void *address, uint32_t flags,
		 struct shm_object *object);

/* Records why ref_follow() failed, and returns the error. */
int ref_refuse(const slub_heap *heap, slub_ref ref);

/* Finds the object of a good ref. The offset is right only if the generation then stays. */
ALWAYS_INLINE bool ref_follow(const slub_heap *heap, slub_ref ref, struct shm_object *object)
{
	object->index = ref_index(ref);
	if (unlikely(!heap || !view_has_word(&heap->view, object->index)))
		return false;
	object->word = load_acquire(&heap->view.words[object->index]);
	if (unlikely(!ref_is_good(ref, object->word)))
		return false;
	object->offset = view_offset_of(&heap->view, object->index);
	return true;
}

/* Makes the process, which has an identity, the owner of an object that ref_follow() found. Returns
 * false if the ref has gone stale since, or the object has been claimed. */
ALWAYS_INLINE bool object_take(slub_heap *heap, slub_ref ref, struct shm_object *object)
{
	heap_enter_range(heap, object->index);
	while (unlikely(!compare_swap(&heap->view.words[object->index], &object->word,
				      word_renew(object->word, heap->process.holder))))
		if (!ref_can_take(ref, object->word))
			return false;
	quota_pass(heap, object->index, object->word, heap->process.holder);
	if (unlikely(heap->is_checked))
		checker_note_take(heap, object);
	return true;
}
