/* The steps on refs that other calls share. */
#pragma once

#include "client/alloc/quota.h"
#include "client/debug/checker.h"

/* Makes the word of an object that the caller or the heap owns one that anyone may write, and adds
 * `flags` to it. */
int object_offer(struct slub_heap *heap, const void *address, uint32_t flags,
		 struct shm_object *object);

/* Says why ref_follow() failed. */
int ref_refuse(const slub_heap *heap, slub_ref ref);

/* The offset is right if the word still has this generation afterwards. */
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

/* For a process with an identity, and a word that `ref` was good for. False if it has gone stale.
 */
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
