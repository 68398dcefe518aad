#include "client/handle/object.h"

#include "shm/packed.h"

const char *object_explain_address(const struct slub_heap *heap, const void *address)
{
	if (is_nothing(address))
		return "NULL and SLUB_ZERO_SIZE_PTR are not objects";
	if (heap_offset(heap, address) >= view_span(&heap->view))
		return "the address is not in this heap";
	return "the address is not the start of an object: it points inside one, or at memory that "
	       "has been released";
}

bool object_locate_packed(const struct slub_heap *heap, const struct shm_page *page,
			  struct shm_object *object)
{
	uint32_t first_word = load_acquire(&page->first_word);

	return first_word && !load_relaxed(&page->objects) &&
	       packed_find(&heap->view, view_slab_of(&heap->view, first_word), object->offset,
			   false, &object->index);
}

bool object_around(const struct slub_heap *heap, const void *address, struct shm_object *object)
{
	const struct shm_view *view = &heap->view;
	uint64_t offset = heap_offset(heap, address);
	const struct shm_page *page = view_page(view, offset);
	uint64_t earlier_pages =
		(offset & ((UINT64_C(1) << view->arena_shift) - 1)) >> SHM_PAGE_SHIFT;

	/* Only the page in which an object starts has an entry. */
	for (; page && earlier_pages && !load_relaxed(&page->first_word); earlier_pages--)
		page--;

	uint32_t first_word = page ? load_acquire(&page->first_word) : 0;

	if (!first_word)
		return false;

	const struct shm_slab *slab = view_slab_of(view, first_word);
	uint64_t number = (offset - load_relaxed(&slab->offset)) / load_relaxed(&slab->stride);

	object->index = slab->first_word + (uint32_t)number;
	if (load_relaxed(&slab->packed_granules)
		    ? !packed_find(view, slab, offset, true, &object->index)
		    : number >= load_relaxed(&slab->objects))
		return false;
	object->offset = view_offset_of(view, object->index);
	object->word = load_acquire(&view->words[object->index]);
	return word_kind(object->word) != HOLDER_RETIRED;
}

struct guarded object_describe(const struct slub_heap *heap, const struct shm_object *object)
{
	const struct shm_slab *slab = view_slab_of(&heap->view, object->index);

	return guard_describe(&heap->view, &heap->view.caches[slab->cache], slab, object);
}

size_t object_usable_size(const struct slub_heap *heap, const struct shm_object *object)
{
	const struct shm_slab *slab = view_slab_of(&heap->view, object->index);

	if (slab->cache == SHM_LARGE_CACHE && !heap->view.caches[SHM_LARGE_CACHE].right_pad &&
	    !word_is_root(object->word))
		return slab_extent(&heap->view, slab, 0).size;

	struct guarded guarded = object_describe(heap, object);

	return guarded.debug & SHM_DEBUG_RED_ZONE ? guard_size(&guarded)
						  : guarded.usable - guarded.record;
}
