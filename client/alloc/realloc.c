/* Resizes an object. A large one changes its length where it can, and any other stays in place if
 * that wastes at most half of it. One that moves in order to grow gets room to grow further.
 *
 * An object moves only if the new one can keep the old one's owner, alignment, node and zeroing on
 * free. One that has a name or lies in DMA memory never moves, since others have its address. */
#include "client/alloc/alloc.h"

#include <string.h>

/* An object up to this size would rather be copied to a freed slab than wait for the daemon. */
#define LARGEST_QUICK_COPY (8 * MIB)

enum {
	PACKED_ROOM_PART = 4,
	LEAST_PACKED_WITH_ROOM = 1024,
};

struct resize {
	slub_heap *heap;
	struct shm_object old;
	size_t usable; /* of the old object */
	size_t size;
	unsigned flags;
	bool is_large;
	bool is_watched; /* by debugging or a checker */
	void *result;
};

#define error_named()                                                                             \
	error_note(-EBUSY, "the object is published and would have to move, but others have its " \
			   "address; copy it to a new one, free it, and publish the copy")

static int realloc_check(slub_heap *heap, const struct shm_object *object, unsigned flags)
{
	uint64_t word = object->word;

	if (flags & ~(unsigned)ALLOC_FLAGS)
		return error_bad_flags();
	if (word_is_root(word) && word_is_in_use(word))
		return error_note(-EINVAL, "a group's root cannot be resized; keep what grows in a "
					   "member");
	/* A resize frees, so a refusal is reported as a bad free, unless the caller has a share. */
	if (share_is_held(heap, object))
		return object_refuse_word(word);

	int error = 0;

	if (word_is_member(word))
		error = member_check_change(heap, word, group_root_word(&heap->view, word));
	else if (!word_is_for(word, identity_holder(heap)))
		error = object_refuse_word(word);
	if (error)
		return debug_refuse_free(heap, heap->view.base + object->offset, error);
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

static void *alloc_like(const struct resize *resize, size_t size, bool is_spare)
{
	slub_heap *heap = resize->heap;
	const struct shm_view *view = &heap->view;
	struct alloc_request request = {
		.heap = heap,
		.asked = size,
		.align = align_to_keep(heap, &resize->old),
		.flags = resize->flags & ~(unsigned)SLUB_PERSIST,
		.node = (int)view->header->arenas[resize->old.offset >> view->arena_shift].node,
		.continues = is_spare,
		.is_spare = is_spare,
		.grows = size > resize->usable && !heap->is_checked,
	};

	if (view->arena_count == 1 && request.align == 1 && !resize->is_large &&
	    size <= GEOMETRY_MAX_CLASS_SIZE)
		return slub_alloc(heap, size, request.flags);
	return alloc_general(&request);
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

/* The caller's right was judged when the call began, so the root may have been handed on since. */
static int member_move(const struct resize *resize, struct shm_object *moved)
{
	slub_heap *heap = resize->heap;
	struct shm_object old = resize->old;
	int error = member_adopt(heap, word_root(old.word), moved, resize->size, resize->flags);

	if (!error && !member_release(heap, &old, group_root_word(&heap->view, old.word)))
		return object_refuse_word(HOLDER_FREE);
	return error;
}

static int contents_move(const struct resize *resize, void *address)
{
	slub_heap *heap = resize->heap;
	const struct shm_object *old = &resize->old;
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
	memcpy(address, heap->view.base + old->offset, MIN(resize->size, resize->usable));
	if (word_is_member(old->word))
		return member_move(resize, &moved);
	if (word_kind(old->word) == HOLDER_HEAP) {
		checker_note_offer(heap, &moved);
		store_release(&heap->view.words[moved.index],
			      word_pass(moved.word, word_holder(old->word)));
		quota_pass(heap, moved.index, moved.word, old->word);
	}
	return old_free(heap, old);
}

/* Moves the object to a new one of `size` bytes. With `is_spare`, only one that is at hand will do,
 * and the error for none is -ENOSPC. */
static int object_move(struct resize *resize, size_t size, bool is_spare)
{
	void *moved = alloc_like(resize, size, is_spare);

	if (!moved)
		return is_spare ? -ENOSPC : -errno;

	int error = contents_move(resize, moved);

	if (error)
		slub_free(resize->heap, moved);
	else
		resize->result = moved;
	return error;
}

/* Tries the cheapest way first. Each gives -ENOSPC if the next should be tried. */
static int large_grow(struct resize *resize)
{
	slub_heap *heap = resize->heap;
	size_t size = resize->size;
	int error = large_resize(heap, &resize->old, size, resize->flags);

	if (error != -ENOSPC)
		return error;
	if (resize->is_watched)
		return object_move(resize, size, false);
	if (resize->usable <= LARGEST_QUICK_COPY)
		error = object_move(resize, size, true);
	if (error == -ENOSPC)
		error = large_extend(heap, &resize->old, size, resize->flags);
	if (error == -ETIMEDOUT && !object_move(resize, size, true))
		return 0;
	if (error != -ENOSPC)
		return error;
	error = object_move(resize, size, false);
	if (error != -ENOMEM)
		return error;

	/* The daemon has taken back all that it could, and perhaps what lay in the way. */
	int again = large_extend(heap, &resize->old, size, resize->flags);

	return again == -ENOSPC ? error : again;
}

/* Size classes leave room by themselves, but packed objects have none. */
static int object_grow(struct resize *resize)
{
	const slub_heap *heap = resize->heap;
	size_t roomy =
		MIN(resize->usable + resize->usable / PACKED_ROOM_PART, GEOMETRY_MAX_CLASS_SIZE);

	if (resize->is_large)
		return large_grow(resize);
	if (heap->view.caches[cache_of(heap, &resize->old)].kind == SHM_CACHE_PACKED &&
	    !resize->is_watched && resize->size >= LEAST_PACKED_WITH_ROOM && resize->size < roomy &&
	    !is_power_of_two(resize->size)) {
		int error = object_move(resize, roomy, false);

		if (error != -ENOMEM && error != -EDQUOT)
			return error;
	}
	return object_move(resize, resize->size, false);
}

/* Returns whether a large object has given up its end. A held one keeps it for its readers. */
static bool large_shrink(const struct resize *resize)
{
	return resize->is_large &&
	       (word_is_member(resize->old.word) || !(resize->old.word & HOLDER_HELD)) &&
	       !large_resize(resize->heap, &resize->old, resize->size, resize->flags);
}

/* A watched object moves, to expose stale pointers. A large one stays for a small step, or a
 * program that shrinks it by steps would never finish. */
static bool large_should_stay(const struct resize *resize)
{
	return resize->size > GEOMETRY_MAX_CLASS_SIZE &&
	       (!resize->is_watched || resize->size > resize->usable / 2);
}

/* An object that is large enough may stay, unless another process has got it meanwhile. */
static int object_shrink(struct resize *resize)
{
	slub_heap *heap = resize->heap;
	bool serves = !resize->is_watched &&
		      object_serves(heap, &resize->old, resize->usable, resize->size);

	if (serves && (!resize->is_large || resize->usable - resize->size < SHM_PAGE_SIZE))
		return 0;
	if (move_check(heap, &resize->old, resize->flags))
		return 0;
	if (((serves || large_should_stay(resize)) && large_shrink(resize)) || serves)
		return 0;

	int error = object_move(resize, resize->size, false);

	if (error == -EPERM || error == -EALREADY)
		return error;
	if (error)
		large_shrink(resize);
	return 0;
}

/* Zeroes what lies past the bytes that are kept, in an object that has stayed in place. */
static void rest_zero(const struct resize *resize)
{
	size_t kept = MIN(resize->size, resize->usable);
	size_t usable = object_usable_size(resize->heap, &resize->old);

	if (usable > kept)
		memset((char *)resize->result + kept, 0, usable - kept);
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
	if (!error)
		error = size ? heap_check_writable(heap) : slub_free(heap, address);
	if (error || !size)
		return error ? null_with(error) : SLUB_ZERO_SIZE_PTR;

	struct resize resize = {
		.heap = heap,
		.old = object,
		.usable = object_usable_size(heap, &object),
		.size = size,
		.flags = flags,
		/* A checker knows an object by its size, and so needs a new one. */
		.is_large = cache_of(heap, &object) == SHM_LARGE_CACHE && !heap->is_checked,
		.is_watched = heap->is_checked || object_describe(heap, &object).side,
		.result = address,
	};

	error = size > resize.usable ? move_check(heap, &object, flags) ?: object_grow(&resize)
				     : object_shrink(&resize);
	if (error)
		return null_with(error);
	if (resize.result != address)
		return resize.result;
	if (heap->is_checked && !slub_usable_size(heap, address))
		return NULL;
	if (flags & SLUB_ZERO)
		rest_zero(&resize);
	return address;
}
