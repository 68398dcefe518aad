/* Finds the object at an address that the program passes in, and says whether it may act on it. */
#pragma once

#include "client/handle/heap.h"
#include "shm/group.h"
#include "shm/guard.h"

static inline bool is_nothing(const void *address)
{
	return !address || address == SLUB_ZERO_SIZE_PTR;
}

/* Says why `address` is no object's. */
__attribute__((cold)) const char *object_explain_address(const struct slub_heap *heap,
							 const void *address);

static inline int object_refuse_address(const struct slub_heap *heap, const void *address)
{
	return error_note(heap->cut_off ? -ENOTRECOVERABLE : -EINVAL,
			  heap->cut_off ?: object_explain_address(heap, address));
}

/* Records why the caller may not act on an object with this word, and returns the error. */
static inline int object_refuse_word(uint64_t word)
{
	if (word_is_member(word))
		return error_note(-EINVAL, "the object is a member of a group, and goes only where "
					   "its root goes");
	if (word_is_claimed(word))
		return error_note(-EPERM,
				  "the object has been claimed, and only slub_ack() frees it");
	if (word_is_queued(word))
		return error_note(-EPERM, "the object belongs to a channel since it was sent");
	if (word_is_in_map(word))
		return error_note(-EPERM, "the object belongs to a map; delete or replace its key");
	if (word_kind(word) == HOLDER_LENT)
		return error_note(
			-EALREADY,
			"the object has been freed or broadcast, and only its readers have it");
	if (word_is_allocated(word))
		return error_note(-EPERM, "the object belongs to another process; take it by its "
					  "ref first");
	return error_note(-EALREADY, "the object is already free");
}

bool object_locate_packed(const struct slub_heap *heap, const struct shm_page *page,
			  struct shm_object *object);

/* Fills in the object's offset and index. Returns its page, or NULL if no object starts there. */
ALWAYS_INLINE const struct shm_page *object_locate(const struct slub_heap *heap,
						   const void *address, struct shm_object *object)
{
	const struct shm_page *page;

	object->offset = heap_offset(heap, address);
	page = view_page(&heap->view, object->offset);
	return page && (likely(page_find(page, object->offset, &object->index)) ||
			object_locate_packed(heap, page, object))
		       ? page
		       : NULL;
}

/* As object_locate(), but it checks its arguments, reads the word, and records a failure. */
static inline int object_find(const struct slub_heap *heap, const void *address,
			      struct shm_object *object)
{
	if (!heap)
		return error_no_heap();
	if (!object_locate(heap, address, object))
		return object_refuse_address(heap, address);
	object->word = load_acquire(&heap->view.words[object->index]);
	return 0;
}

/* Whether the object belongs to the heap or to `holder`, which is CLIENT c or 0. */
static inline bool word_is_for(uint64_t word, uint32_t holder)
{
	return word_kind(word) == HOLDER_HEAP ||
	       (holder && (word_kind(word) == HOLDER_CLIENT || word_kind(word) == HOLDER_OFFERED) &&
		word_id(word) == word_id(holder));
}

/* Returns 0 if the caller may add, free or resize members of the root that has this word. */
static inline int group_check_change(const struct slub_heap *heap, uint64_t root)
{
	if (likely(word_is_for(root, identity_holder(heap))))
		return 0;
	if (word_kind(root) == HOLDER_CLIENT || word_kind(root) == HOLDER_OFFERED)
		return error_note(-EPERM,
				  "the group belongs to another process; take its root first");
	if (word_is_in_use(root))
		return error_note(-EPERM,
				  "the group cannot change: its root is queued, broadcast, in "
				  "a map, or freed and only held");
	return error_note(-EALREADY, "the group's root has been freed");
}

static inline int member_check_change(const struct slub_heap *heap, uint64_t member, uint64_t root)
{
	return member & HOLDER_NODE
		       ? error_note(-EINVAL, "the address is that of a group's own index")
		       : group_check_change(heap, root);
}

/* Finds the object that `address` points into. The time grows with the object's pages. */
bool object_around(const struct slub_heap *heap, const void *address, struct shm_object *object);

struct guarded object_describe(const struct slub_heap *heap, const struct shm_object *object);
size_t object_usable_size(const struct slub_heap *heap, const struct shm_object *object);
