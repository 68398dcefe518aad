/* Frees a persistent object for an operator, as a client without a CPU list would (shm/word.h). */
#include "daemon/heap/listing/place.h"
#include "shm/slab.h"

#include <errno.h>
#include <inttypes.h>

int object_free(const struct registry *registry, uint64_t ref, struct model *model,
		Slubd__Object *freed, struct failure *failure)
{
	struct place place;
	uint32_t number;
	uint64_t word = place_of_word(registry, ref_index(ref), &place, &number)
				? load_acquire(&place.words[number])
				: 0;

	if (!ref_is_good(ref, word))
		return fail(failure, -ESTALE,
			    "no object has the ref 0x%016" PRIx64
			    "; one that was freed or taken has lost it",
			    ref);
	*freed = object_describe(registry, model, &place, number, word);
	if (word_kind(word) != HOLDER_HEAP)
		return fail(failure, -EPERM,
			    "the object is not persistent; it goes when its owner, PID %d, ends",
			    freed->pid);

	struct shm_object object = { .word = word, .index = ref_index(ref) };

	/* This is tried only once, so that no client can keep the daemon in a loop. */
	if (!slab_put_shared(registry->view,
			     registry->slabs->caches.all[place.slab->cache].shared.debug,
			     place.slab->mark, &object))
		return fail(failure, -EAGAIN, "a client changed the object just now; look again");
	return 0;
}
