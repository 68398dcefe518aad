/* Resizing an object, in place where that wastes at most half of it. */
#include "client/checker.h"
#include "client/debug.h"
#include "client/hold.h"
#include "client/identity.h"
#include "client/object.h"

#include <string.h>

/* To resize an object is to free it, so debugging hears of it. A reader may free its share. */
static int realloc_refuse(slub_heap *heap, const struct shm_object *object)
{
	bool may_free = share_is_held(heap, object);
	int error = object_refuse_word(object->word);

	return may_free ? error : debug_refuse_free(heap, heap->view.base + object->offset, error);
}

static int realloc_check(slub_heap *heap, const struct shm_object *object, unsigned flags)
{
	uint64_t word = object->word;

	if (flags & ~(unsigned)ALLOC_FLAGS)
		return error_bad_flags();
	if (!word_is_for(word, identity_holder(heap)))
		return realloc_refuse(heap, object);
	if (flags & SLUB_PERSIST && word_kind(word) != HOLDER_HEAP)
		return error_note(-EINVAL, "the result keeps the object's owner, so SLUB_PERSIST "
					   "is misplaced; use slub_give()");
	return 0;
}

/* Whether the object could have come from slub_alloc() for this size. */
static bool object_serves(uint64_t offset, size_t usable, size_t size)
{
	return size <= usable && offset % geometry_natural_align(size) == 0;
}

static void *realloc_move(slub_heap *heap, const struct shm_object *old, void *moved, size_t kept)
{
	void *address = heap->view.base + old->offset;
	struct shm_object object;

	if (heap->is_checked)
		checker_allow(heap, old);
	memcpy(moved, address, kept);
	if (word_kind(old->word) == HOLDER_HEAP && !object_find(heap, moved, &object)) {
		checker_note_offer(heap, &object);
		store_release(&heap->view.words[object.index],
			      word_pass(object.word, word_holder(old->word)));
	}

	/* It fails only if someone else has freed or taken the old one meanwhile. */
	int error = slub_free(heap, address);

	if (error) {
		slub_free(heap, moved);
		return null_with(error);
	}
	return moved;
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
	/* Moving it shows up the pointers that are kept, and puts the red zone where it belongs. */
	bool watched = heap->is_checked || debug_describe(heap, &object).side;
	bool serves = !watched && object_serves(object.offset, usable, size);

	if (!serves || (size <= usable / 2 && usable > GEOMETRY_USUAL_ALIGN)) {
		void *moved = slub_alloc(heap, size, flags & ~(unsigned)SLUB_PERSIST);

		if (moved)
			return realloc_move(heap, &object, moved, MIN(size, usable));
		if (!serves)
			return NULL;
	}
	if (flags & SLUB_ZERO)
		memset((char *)address + size, 0, usable - size);
	return address;
}
