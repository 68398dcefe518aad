#include "client/hold.h"

#include "client/checker.h"
#include "client/free.h"
#include "client/identity.h"
#include "client/quota.h"
#include "client/ref.h"

static bool anyone_holds(const struct shm_view *view, uint32_t index)
{
	for (uint32_t slot = holder_next(view, 0); slot < SHM_MAX_CLIENTS;
	     slot = holder_next(view, slot + 1))
		if (hold_names(hold_search(view, slot, index), index))
			return true;
	return false;
}

static void lent_settle(struct slub_heap *heap, uint32_t index)
{
	const struct shm_view *view = &heap->view;
	uint64_t word = load_ordered(&view->words[index]);
	uint32_t freeing = holder_make(HOLDER_FREEING, heap->process.holder);
	uint64_t won = word_renew(word, freeing);

	if (unlikely(word_is_held_in_quarantine(word)) && !anyone_holds(view, index)) {
		compare_swap(&view->words[index], &word, word & ~(uint64_t)HOLDER_HELD);
		return;
	}
	if (word_holder(word) != holder_make(HOLDER_LENT, 0) || anyone_holds(view, index) ||
	    !compare_swap(&view->words[index], &word, won))
		return;
	if (unlikely(quota_applies(heap)))
		quota_pass(heap, index, word, freeing);
	object_release(heap, view_slab_of(view, index)->cache,
		       &(struct shm_object){ view_offset_of(view, index), won, index });
}

bool object_lend(struct slub_heap *heap, struct shm_object *object)
{
	uint64_t lent = word_lend(object->word);

	checker_note_offer(heap, object);
	if (!compare_swap(&heap->view.words[object->index], &object->word, lent))
		return false;
	if (unlikely(quota_applies(heap)))
		quota_pass(heap, object->index, object->word, word_holder(lent));
	return true;
}

bool object_free_held(struct slub_heap *heap, struct shm_object *object)
{
	if (!object_lend(heap, object))
		return false;
	lent_settle(heap, object->index);
	return true;
}

bool hold_drop(struct slub_heap *heap, uint64_t key, uint64_t *entry)
{
	if (!hold_table_remove(heap, key, entry))
		return false;
	lent_settle(heap, hold_index(key));
	return true;
}

bool share_is_held(struct slub_heap *heap, const struct shm_object *object)
{
	return word_kind(object->word) == HOLDER_LENT && identity_holder(heap) &&
	       hold_table_has(heap, share_key(object->index));
}

uint64_t share_count_up(struct slub_heap *heap, uint32_t index)
{
	uint64_t *word = &heap->view.words[index];
	uint64_t seen = load_ordered(word);

	do {
		if (word_kind(seen) != HOLDER_LENT || word_id(seen) == HOLDER_ID_MASK)
			return 0;
	} while (!compare_swap(word, &seen, word_pass(seen, word_holder(seen) + 1)));
	return ref_make(index, seen);
}

void share_count_down(struct slub_heap *heap, uint64_t ref)
{
	uint64_t *word = &heap->view.words[ref_index(ref)];
	uint64_t seen = load_ordered(word);

	while (ref_same_generation(ref, seen) && word_kind(seen) == HOLDER_LENT &&
	       !compare_swap(word, &seen,
			     word_id(seen) > 1 ? word_pass(seen, word_holder(seen) - 1)
					       : word_lend(seen)))
		;
}

/* With the entry in place, the object can be freed but not reused. */
static bool word_mark_held(uint64_t *word, slub_ref ref)
{
	uint64_t seen = load_ordered(word);

	while (ref_is_good(ref, seen))
		if (seen & HOLDER_HELD || compare_swap(word, &seen, seen | HOLDER_HELD))
			return true;
	return false;
}

void *slub_hold(slub_heap *heap, slub_ref ref)
{
	struct shm_object object;
	uint64_t *entry;

	if (!ref_follow(heap, ref, &object))
		return null_with(ref_refuse(heap, ref));

	int error = identity_ensure(heap, 0) ?: hold_table_add(heap, hold_key(ref), &entry);

	if (error)
		return null_with(error);
	if (!word_mark_held(&heap->view.words[object.index], ref)) {
		hold_drop(heap, hold_key(ref), entry);
		return null_with(ref_refuse(heap, ref));
	}
	return arrived(heap, heap->view.base + object.offset);
}

int slub_release(slub_heap *heap, slub_ref ref)
{
	if (!heap || !ref)
		return ref_refuse(heap, ref);
	if (!ref_index(ref) || !identity_holder(heap) || !hold_drop(heap, hold_key(ref), NULL))
		return error_note(-EINVAL, "this process has no hold on that ref");
	return 0;
}
