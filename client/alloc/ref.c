/* Refs, holds and offsets. A process's threads share its identity, so each change is a CAS. */
#include "client/alloc/alloc.h"

#include "shm/doorbell.h"

int object_offer(struct slub_heap *heap, const void *address, uint32_t flags,
		 struct shm_object *object)
{
	if (unlikely(!heap))
		return error_no_heap();
	if (unlikely(!object_locate(heap, address, object)))
		return object_refuse_address(heap, address);

	uint64_t *word = &heap->view.words[object->index];
	uint32_t holder = identity_holder(heap);
	uint64_t seen = word_load_halves(word);

	if (unlikely(heap->is_checked))
		checker_note_offer(heap, object);

	/* Even a CAS that changes nothing proves that the two halves belong together. */
	do {
		if (unlikely(!word_is_for(seen, holder)))
			return object_refuse_word(seen);
		object->word = word_is_shared(seen)
				       ? seen
				       : word_pass(seen, holder_make(HOLDER_OFFERED, holder));
		object->word |= flags;
	} while (unlikely(!compare_swap(word, &seen, object->word)));
	return 0;
}

static NOINLINE slub_ref ref_of_slow(slub_heap *heap, void *address)
{
	struct shm_object object = { 0 };
	int error = object_offer(heap, address, 0, &object);

	/* A claimer needs a ref to hold the object past its claim. That ref can do nothing else. */
	if (error == -EPERM && !object_find(heap, address, &object) && word_is_claimed(object.word))
		error = 0;
	return unlikely(error) ? zero_with(error) : ref_make(object.index, object.word);
}

/* A CAS waits for all earlier stores, so this and slub_take() keep their state off the stack. */
FAST_PATH slub_ref slub_ref_of(slub_heap *heap, void *address)
{
	if (unlikely(!heap || heap->is_checked))
		return ref_of_slow(heap, address);

	uint64_t offset = heap_offset(heap, address);
	const struct shm_page *page = view_page(&heap->view, offset);
	uint32_t holder = identity_holder(heap);
	uint32_t index;

	if (unlikely(!holder || !page || !page_find(page, offset, &index)))
		return ref_of_slow(heap, address);

	uint64_t *word = &heap->view.words[index];
	uint64_t seen = word_load_halves(word);

	if (unlikely(((uint32_t)seen & ~(uint32_t)HOLDER_CONSTRUCTED) != holder ||
		     !compare_swap(word, &seen,
				   word_pass(seen, holder_make(HOLDER_OFFERED, holder)))))
		return ref_of_slow(heap, address);
	return ref_make(index, seen);
}

NOINLINE int ref_refuse(const slub_heap *heap, slub_ref ref)
{
	if (!heap)
		return error_no_heap();
	if (heap->cut_off)
		return error_note(-ENOTRECOVERABLE, heap->cut_off);
	if (!ref)
		return error_note(-EINVAL, "ref 0 names no object");
	return error_note(-ESTALE, "the ref is stale or made up: its object has been freed, "
				   "taken or received, or its owner has died");
}

static NOINLINE void *take_slow(slub_heap *heap, slub_ref ref)
{
	struct shm_object object;

	if (!ref_follow(heap, ref, &object))
		return null_with(ref_refuse(heap, ref));

	int error = identity_ensure(heap, 0);

	if (unlikely(error))
		return null_with(error);
	if (unlikely(word_is_claimed(object.word) || !object_take(heap, ref, &object)))
		return null_with(ref_is_good(ref, object.word) ? object_refuse_word(object.word)
							       : ref_refuse(heap, ref));
	return heap->view.base + object.offset;
}

static NOINLINE void *take_charge(slub_heap *heap, uint32_t index, uint64_t from, void *address)
{
	quota_move(heap, index, from, heap->process.holder);
	return address;
}

FAST_PATH void *slub_take(slub_heap *heap, slub_ref ref)
{
	uint32_t index = ref_index(ref);

	if (unlikely(!heap || !view_has_word(&heap->view, index)))
		return take_slow(heap, ref);

	/* The word and the contents are in the giver's cache, so fetch both at once. */
	uint64_t *word = &heap->view.words[index];

	prefetch_for_writing(word);

	uint64_t seen = load_acquire(word);

	/* Only a process with an identity knows any range. */
	if (unlikely(!ref_can_take(ref, seen) || !heap_knows_range(heap, index) ||
		     heap->is_checked))
		return take_slow(heap, ref);

	char *address = heap->view.base + view_offset_of(&heap->view, index);

	__builtin_prefetch(address);
	if (unlikely(!compare_swap(word, &seen, word_renew(seen, heap->process.holder))))
		return take_slow(heap, ref);
	return unlikely(quota_may_apply(heap)) ? take_charge(heap, index, seen, address) : address;
}

int slub_free_ref(slub_heap *heap, slub_ref ref)
{
	struct shm_object object;

	while (ref_follow(heap, ref, &object)) {
		if (unlikely(word_is_claimed(object.word)))
			return object_refuse_word(object.word);
		if (object_free_shared(heap, &object))
			return 0;
	}
	return ref_refuse(heap, ref);
}

void *slub_peek(slub_heap *heap, slub_ref ref)
{
	struct shm_object object;

	/* The fences put the caller's reads, then the descriptor's, before a read of the word. */
	__atomic_thread_fence(__ATOMIC_ACQUIRE);
	if (ref_follow(heap, ref, &object)) {
		__atomic_thread_fence(__ATOMIC_ACQUIRE);
		if (ref_is_good(ref, load_relaxed(&heap->view.words[object.index])))
			return checker_admit(heap, heap->view.base + object.offset);
	}
	return null_with(ref_refuse(heap, ref));
}

static bool owner_is_connected(const struct shm_view *view, slub_owner owner)
{
	return owner && owner % SHM_MAX_CLIENTS < load_acquire(&view->limits->clients) &&
	       load_ordered(&view_client(view, owner)->owner) == owner;
}

static int give_check(slub_heap *heap, slub_owner to)
{
	if (to == SLUB_HEAP)
		return identity_ensure(heap, 0);
	if (!owner_is_connected(&heap->view, to))
		return error_note(-EINVAL, "no connected process is that owner; it may have died");
	return 0;
}

/* Returns false if the word has changed, and `object->word` then has the new value. */
static bool object_give(slub_heap *heap, struct shm_object *object, slub_owner to)
{
	uint32_t receiver =
		to == SLUB_HEAP ? heap_persistent_holder(heap) : holder_make(HOLDER_OFFERED, to);

	/* A persistent object keeps the tag of the program that made it so. */
	if (to == SLUB_HEAP && word_kind(object->word) == HOLDER_HEAP)
		return true;
	checker_note_offer(heap, object);

	/* The receiver is charged first (quota.c). */
	struct shm_account *account = to == SLUB_HEAP ? NULL : account_of(&heap->view, receiver);
	uint64_t bytes = account ? object_measure(heap, object->index, object->word) : 0;

	account_charge(account, bytes);
	if (to != SLUB_HEAP)
		footprint_add(view_footprint(&heap->view, to), object->index);
	if (!compare_swap(&heap->view.words[object->index], &object->word,
			  word_share(object->word, receiver))) {
		account_release(account, bytes);
		return false;
	}
	quota_pass(heap, object->index, object->word, to == SLUB_HEAP ? receiver : 0);
	/* If the new owner died just now, its reclaim may already have passed this word. */
	if (to != SLUB_HEAP && !owner_is_connected(&heap->view, to))
		doorbell_report_stray(&heap->view, object->index);
	return true;
}

slub_ref slub_give(slub_heap *heap, void *address, slub_owner to)
{
	struct shm_object object;
	int error = object_find(heap, address, &object);

	if (!error)
		error = give_check(heap, to);
	if (error)
		return zero_with(error);
	while (word_is_for(object.word, identity_holder(heap)))
		if (object_give(heap, &object, to))
			return ref_make(object.index, object.word);
	return zero_with(object_refuse_word(object.word));
}

int slub_give_ref(slub_heap *heap, slub_ref ref, slub_owner to)
{
	struct shm_object object;
	int error = heap ? give_check(heap, to) : error_no_heap();

	if (error)
		return error;
	while (ref_follow(heap, ref, &object)) {
		if (word_is_queued(object.word))
			return object_refuse_word(object.word);
		if (object_give(heap, &object, to))
			return 0;
	}
	return ref_refuse(heap, ref);
}

uint64_t slub_offset_of(slub_heap *heap, const void *address)
{
	if (!address)
		return 0;
	if (!heap)
		return zero_with(error_no_heap());
	if (heap_offset(heap, address) >= view_span(&heap->view))
		return zero_with(object_refuse_address(heap, address));
	return heap_offset(heap, address) + SHM_OFFSET_BIAS;
}

void *slub_at(slub_heap *heap, uint64_t offset)
{
	if (!offset)
		return NULL;
	if (!heap)
		return null_with(error_no_heap());
	if (offset - SHM_OFFSET_BIAS >= view_span(&heap->view))
		return null_with(error_note(-EINVAL, "the offset is not in this heap"));
	return checker_admit(heap, heap->view.base + (offset - SHM_OFFSET_BIAS));
}

/* The caller has added its entry, so with HELD set the object can be freed but not reused. */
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
	return checker_admit(heap, heap->view.base + object.offset);
}

int slub_release(slub_heap *heap, slub_ref ref)
{
	if (!heap || !ref)
		return ref_refuse(heap, ref);
	if (!ref_index(ref) || !identity_may_hold(heap) || !hold_drop(heap, hold_key(ref), NULL))
		return error_note(-EINVAL, "this process has no hold on that ref");
	return 0;
}
