#include "client/object.h"

const char *object_explain_address(const struct slub_heap *heap, const void *address)
{
	if (is_nothing(address))
		return "NULL and SLUB_ZERO_SIZE_PTR are not objects";
	if (heap_offset(heap, address) >= view_span(&heap->view))
		return "the address is not in this heap";
	return "the address is not the start of an object: it points inside one, or at memory that "
	       "has been released";
}

size_t object_usable_size(const struct slub_heap *heap, uint32_t index)
{
	const struct shm_slab *slab = view_slab_of(&heap->view, index);
	uint16_t cache = load_relaxed(&slab->cache);

	return cache == SHM_LARGE_CACHE ? load_relaxed(&slab->stride)
					: heap->view.caches[cache].usable_size;
}

size_t slub_usable_size(slub_heap *heap, const void *address)
{
	struct shm_object object;
	int error = object_find(heap, address, &object);

	if (!error && !word_is_allocated(object.word))
		error = object_refuse_word(object.word);
	return error ? zero_with(error) : object_usable_size(heap, object.index);
}
