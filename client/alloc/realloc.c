/* Resizes an object, in place if that wastes at most half of it. An object moves only if the new
 * one can keep the old one's owner, alignment, node and zeroing on free. One that has a name or
 * lies in DMA memory never moves, since others have its address. */
#include "client/alloc/alloc.h"

#include <string.h>

#define error_named()                                                                             \
	error_note(-EBUSY, "the object is published and would have to move, but others have its " \
			   "address; copy it to a new one, free it, and publish the copy")

static int realloc_check(slub_heap *heap, const struct shm_object *object, unsigned flags)
{
	uint64_t word = object->word;

	if (flags & ~(unsigned)ALLOC_FLAGS)
		return error_bad_flags();
	/* A resize frees, so a refusal is reported as a bad free, unless the caller has a share. */
	if (share_is_held(heap, object))
		return object_refuse_word(word);
	if (!word_is_for(word, identity_holder(heap)))
		return debug_refuse_free(heap, heap->view.base + object->offset,
					 object_refuse_word(word));
	if (flags & SLUB_PERSIST && word_kind(word) != HOLDER_HEAP)
		return error_note(-EINVAL, "the result keeps the object's owner, so SLUB_PERSIST "
					   "is misplaced; use slub_give()");
	return 0;
}

static uint32_t cache_of(const slub_heap *heap, const struct shm_object *object)
{
	return load_relaxed(&view_slab_of(&heap->view, object->index)->cache);
}

/* Returns at least the alignment that was asked for. A general cache does not record that, so there
 * it is inferred from the address. */
static size_t align_to_keep(const slub_heap *heap, const struct shm_object *object)
{
	uint32_t index = cache_of(heap, object);
	const struct shm_cache *cache = &heap->view.caches[index];

	if (cache_is_general(heap, index) && !(object->word & HOLDER_ALIGNED))
		return 1;
	if (cache->kind == SHM_CACHE_SLABS)
		return cache->align;
	return bit64(lowest_bit(object->offset |
				(cache->kind == SHM_CACHE_LARGE ? SHM_BLOCK_SIZE : SHM_PAGE_SIZE)));
}

/* Whether the object could have come from slub_alloc() for this size, and wastes little. */
static bool object_serves(const slub_heap *heap, const struct shm_object *object, size_t usable,
			  size_t size)
{
	size_t least = MAX(GEOMETRY_USUAL_ALIGN, MIN(align_to_keep(heap, object), SHM_PAGE_SIZE));

	return size <= usable && object->offset % geometry_natural_align(size) == 0 &&
	       (size > usable / 2 || usable <= least);
}

static int move_check(slub_heap *heap, const struct shm_object *old, unsigned flags)
{
	if (heap->view.caches[cache_of(heap, old)].flags & SHM_CACHE_DMA)
		return error_note(-EBUSY,
				  "the object would have to move out of DMA memory; copy it "
				  "to one of a larger SLUB_DMA cache");

	int named = object_is_named(heap, old, flags);

	return named > 0 ? error_named() : named;
}

static void *alloc_like(slub_heap *heap, const struct shm_object *old, size_t size, unsigned flags)
{
	const struct shm_view *view = &heap->view;
	size_t align = align_to_keep(heap, old);

	if (view->arena_count == 1 && align == 1)
		return slub_alloc(heap, size, flags);
	return alloc_slow(heap, size, flags, align,
			  (int)view->header->arenas[old->offset >> view->arena_shift].node);
}

static bool loses_zeroing(const slub_heap *heap, const struct shm_object *old,
			  const struct shm_object *moved)
{
	uint32_t from = cache_of(heap, old);

	return !cache_is_general(heap, from) &&
	       cache_debug(heap, from) & ~cache_debug(heap, cache_of(heap, moved)) & SHM_DEBUG_ZERO;
}

/* Fails if another has freed, taken or published the object since its word was read. */
static int old_free(slub_heap *heap, const struct shm_object *old)
{
	struct shm_object now = *old;

	/* The caller has not put the object back into its constructed state. */
	if (old->word & HOLDER_CONSTRUCTED && !cache_is_general(heap, cache_of(heap, old)))
		while (ref_same_generation(old->word, now.word) &&
		       word_is_for(now.word, identity_holder(heap)) &&
		       !compare_swap(&heap->view.words[old->index], &now.word,
				     now.word & ~(uint64_t)HOLDER_CONSTRUCTED))
			;
	if (!word_is_shared(old->word))
		return slub_free(heap, heap->view.base + old->offset);
	do {
		if (!word_is_for(now.word, identity_holder(heap)))
			return object_refuse_word(now.word);
		if (!ref_same_generation(old->word, now.word))
			return object_refuse_word(HOLDER_RETIRED);
		if ((now.word ^ old->word) & HOLDER_NAME_PARITY)
			return error_named();
	} while (!object_free_shared(heap, &now));
	return 0;
}

static int contents_move(slub_heap *heap, const struct shm_object *old, void *address, size_t kept)
{
	struct shm_object moved;
	int error = object_find(heap, address, &moved);

	if (error)
		return error;
	if (loses_zeroing(heap, old, &moved))
		return error_note(-EBUSY,
				  "the object would have to move to memory that is not zeroed "
				  "on free; copy it to one of a larger SLUB_ZERO_ON_FREE cache");
	if (heap->is_checked)
		checker_allow(heap, old);
	memcpy(address, heap->view.base + old->offset, kept);
	if (word_kind(old->word) == HOLDER_HEAP) {
		checker_note_offer(heap, &moved);
		store_release(&heap->view.words[moved.index],
			      word_pass(moved.word, word_holder(old->word)));
		quota_pass(heap, moved.index, moved.word, old->word);
	}
	return old_free(heap, old);
}

void *slub_realloc(slub_heap *heap, void *address, size_t size, unsigned flags)
{
	struct shm_object object;

	if (is_nothing(address))
		return slub_alloc(heap, size, flags);

	int error = object_find(heap, address, &object);

	if (!error)
		error = realloc_check(heap, &object, flags);
	else if (heap)
		debug_refuse_free(heap, address, error);
	if (!error && !size)
		error = slub_free(heap, address);
	if (error || !size)
		return error ? null_with(error) : SLUB_ZERO_SIZE_PTR;

	size_t usable = object_usable_size(heap, &object);
	/* A debugged object always moves, to expose stale pointers and to place the red zone. */
	bool watched = heap->is_checked || object_describe(heap, &object).side;

	if (watched || !object_serves(heap, &object, usable, size)) {
		void *moved = NULL;

		error = move_check(heap, &object, flags);
		if (!error) {
			moved = alloc_like(heap, &object, size, flags & ~(unsigned)SLUB_PERSIST);
			error = moved ? contents_move(heap, &object, moved, MIN(size, usable))
				      : -errno;
		}
		if (!error)
			return moved;
		slub_free(heap, moved);
		/* An object that is large enough may stay, unless another has got it meanwhile. */
		if (size > usable || error == -EPERM || error == -EALREADY)
			return null_with(error);
		if (heap->is_checked && !slub_usable_size(heap, address))
			return NULL;
	}
	if (flags & SLUB_ZERO)
		memset((char *)address + size, 0, usable - size);
	return address;
}
