#include "daemon/heap/listing/whatis.h"

#include "base/clock.h"
#include "daemon/heap/listing/place.h"

#include <errno.h>

enum {
	SLABS_AT_ONCE = 4096,
};

static char *name_find(const struct registry *registry, struct model *model, uint64_t ref)
{
	for (uint32_t index = 0; ref && index < ledger_get(registry->ledger, LEDGER_NAMES);
	     index++) {
		const struct ledger_name *name = name_record(registry, index);

		if (name && name->ref == ref)
			return model_name(model, name->name);
	}
	return "";
}

static void slab_note(struct whatis *whatis, const struct registry *registry,
		      const struct place *place)
{
	whatis->message.place = "slab";
	whatis->message.node = place_node(registry, place);
	whatis->message.cache = place_cache_name(registry, whatis->model, place);
	whatis->message.slab = place->id;
	whatis->message.slab_offset = place_start(place);
	whatis->message.slab_size = (uint64_t)place->slab->pages << SHM_PAGE_SHIFT;
}

/* Returns the object's word. */
static uint64_t object_note(struct whatis *whatis, const struct registry *registry,
			    const struct place *place, uint32_t number)
{
	struct model *model = whatis->model;
	struct guarded guarded = place_object(registry, place, number);
	uint64_t word = guarded.object.word;
	uint64_t size = word_is_in_use(word) ? guard_size(&guarded) : guarded.usable;
	struct state_names names = state_describe(word);
	struct listed_holder holder = holder_describe(registry, word);
	Slubd__Object object = object_describe(registry, model, place, number, word);
	bool tracked = place_tracks(registry, place);

	if (whatis->message.ref)
		whatis->message.offset = object.offset;
	whatis->message.place = whatis->message.ref || whatis->message.offset - object.offset < size
					? "object"
					: "padding";
	whatis->message.object =
		MESSAGE(model, ObjectState, object_state, .number = number, .offset = object.offset,
			.size = size, .state = (char *)names.name, .meaning = (char *)names.meaning,
			.owner_fields = owner_message(model, &holder),
			.generation = (uint32_t)(word >> 32), .ref = object.ref,
			.name = name_find(registry, model, object.ref), .tracked = tracked);
	if (tracked) {
		whatis->allocated = guarded.side->allocated;
		whatis->freed = guarded.side->freed;
	}
	return word;
}

static int ref_explain(struct whatis *whatis, const struct registry *registry,
		       struct failure *failure)
{
	uint32_t index = ref_index(whatis->message.ref);
	struct place place;
	uint32_t number;
	uint64_t word = index && view_has_word(registry->view, index)
				? load_acquire(&registry->view->words[index])
				: 0;
	/* Generations wrap, so one that is half a turn behind counts as yet to come. */
	bool is_future =
		(int32_t)((uint32_t)(word >> 32) - (uint32_t)(whatis->message.ref >> 32)) < 0;

	if (!word || is_future)
		return fail(failure, -ENOENT,
			    "0x%016lx was never a ref of this heap; if it is an offset or an "
			    "address, say so with --offset",
			    whatis->message.ref);
	whatis->message.place = "released";
	if (place_of_word(registry, index, &place, &number)) {
		slab_note(whatis, registry, &place);
		word = object_note(whatis, registry, &place, number);
	}
	whatis->message.stale = !ref_is_good(whatis->message.ref, word);
	return 0;
}

static int offset_check(struct whatis *whatis, const struct registry *registry,
			struct failure *failure)
{
	const struct shm_view *view = registry->view;
	uint64_t distance = whatis->message.offset - SHM_OFFSET_BIAS;

	if (distance >= view_span(view))
		distance = whatis->message.offset - registry->storage->constants->format.address;

	uint64_t arena = distance >> view->arena_shift;

	if (arena >= registry->slabs->arenas->count ||
	    (distance - (arena << view->arena_shift)) >> SHM_PAGE_SHIFT >=
		    registry->slabs->arenas->all[arena].buddy.pages)
		return fail(failure, -ENOENT,
			    "%lu is outside the heap, whose first node has the offsets %lu to %lu; "
			    "a ref starts with 0x",
			    whatis->message.offset, SHM_OFFSET_BIAS,
			    SHM_OFFSET_BIAS - 1 +
				    ((uint64_t)registry->slabs->arenas->all[0].buddy.pages
				     << SHM_PAGE_SHIFT));
	whatis->message.offset = SHM_OFFSET_BIAS + distance;
	whatis->message.node = registry->slabs->arenas->all[arena].node;
	return 0;
}

/* This does not use the page map, which knows only where objects start, and may be the damaged
 * part. */
static int offset_explain(struct whatis *whatis, const struct registry *registry, int64_t deadline)
{
	struct place place;
	uint32_t number;

	while (!place_of_slab(registry, whatis->next_slab, &place) ||
	       !place_covers(&place, whatis->message.offset)) {
		if (++whatis->next_slab >= registry->slabs->runs.count) {
			whatis->message.place = "free_page";
			return 0;
		}
		if (whatis->next_slab % SLABS_AT_ONCE == 0 && clock_now() >= deadline)
			return -EINPROGRESS;
	}
	slab_note(whatis, registry, &place);
	if (place_find(registry, &place, whatis->message.offset, &number))
		object_note(whatis, registry, &place, number);
	return 0;
}

int whatis_step(struct whatis *whatis, const struct registry *registry, int64_t deadline,
		struct failure *failure)
{
	if (whatis->message.ref)
		return ref_explain(whatis, registry, failure);
	return offset_check(whatis, registry, failure)
		       ?: offset_explain(whatis, registry, deadline);
}
