/* The steps on refs that channels and names also use. */
#pragma once

#include "client/alloc/quota.h"
#include "client/debug/checker.h"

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
 * false if the ref has gone stale since. */
ALWAYS_INLINE bool object_take(slub_heap *heap, slub_ref ref, struct shm_object *object)
{
	while (unlikely(!compare_swap(&heap->view.words[object->index], &object->word,
				      word_renew(object->word, heap->process.holder))))
		if (!ref_is_good(ref, object->word))
			return false;
	if (unlikely(quota_applies(heap)))
		quota_pass(heap, object->index, object->word, heap->process.holder);
	if (unlikely(heap->is_checked))
		checker_note_take(heap, object);
	return true;
}
