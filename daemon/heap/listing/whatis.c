#include "daemon/heap/listing/whatis.h"

#include "base/clock.h"
#include "daemon/heap/listing/place.h"

#include <errno.h>
#include <string.h>

enum {
	SLABS_AT_ONCE = 4096,
};

static void name_find(const struct registry *registry, struct listed_object *object)
{
	for (uint32_t index = 0; object->ref && index < ledger_get(registry->ledger, LEDGER_NAMES);
	     index++) {
		const struct ledger_name *name = ledger_at(registry->ledger, LEDGER_NAMES, index);

		if (name->ref == object->ref &&
		    ledger_is_used(registry->ledger, LEDGER_NAMES, index)) {
			memcpy(object->name, name->name, sizeof(object->name) - 1);
			return;
		}
	}
}

static void slab_note(struct whatis *whatis, const struct registry *registry,
		      const struct place *place)
{
	whatis->place = WHATIS_SLAB;
	whatis->node = registry->slabs->arenas->all[place->run->arena].node;
	whatis->slab = place->id;
	whatis->slab_offset = place_start(place);
	whatis->slab_size = (uint64_t)place->slab->pages << SHM_PAGE_SHIFT;
	memcpy(whatis->object.cache, registry->slabs->caches.all[place->slab->cache].record->name,
	       sizeof(whatis->object.cache) - 1);
}

/* Returns its word. */
static uint64_t object_note(struct whatis *whatis, const struct registry *registry,
			    const struct place *place, uint32_t number)
{
	struct guarded guarded = place_object(registry, place, number);
	uint64_t word = guarded.object.word;
	struct state_names names = state_describe(word);

	whatis->place = WHATIS_OBJECT;
	whatis->number = number;
	whatis->generation = (uint32_t)(word >> 32);
	whatis->usable = word_is_in_use(word) ? guard_size(&guarded) : guarded.usable;
	whatis->state = names.name;
	whatis->meaning = names.meaning;
	object_describe(registry, place, number, word, &whatis->object);
	name_find(registry, &whatis->object);
	whatis->tracked = place_tracks(registry, place);
	if (whatis->tracked) {
		whatis->allocated = guarded.side->allocated;
		whatis->freed = guarded.side->freed;
	}
	return word;
}

static int ref_explain(struct whatis *whatis, const struct registry *registry,
		       struct failure *failure)
{
	uint32_t index = ref_index(whatis->ref);
	struct place place;
	uint32_t number;
	uint64_t word = index && view_has_word(registry->view, index)
				? load_acquire(&registry->view->words[index])
				: 0;
	/* Generations wrap, so one that is half a turn behind counts as yet to come. */
	bool is_future = (int32_t)((uint32_t)(word >> 32) - (uint32_t)(whatis->ref >> 32)) < 0;

	if (!word || is_future)
		return fail(failure, -ENOENT,
			    "0x%016lx was never a ref of this heap; if it is an offset or an "
			    "address, say so with --offset",
			    whatis->ref);
	whatis->place = WHATIS_RELEASED;
	if (place_of_word(registry, index, &place, &number)) {
		slab_note(whatis, registry, &place);
		word = object_note(whatis, registry, &place, number);
		whatis->offset = whatis->object.offset;
	}
	whatis->stale = !ref_is_good(whatis->ref, word);
	return 0;
}

static int offset_check(struct whatis *whatis, const struct registry *registry,
			struct failure *failure)
{
	const struct shm_view *view = registry->view;
	uint64_t distance = whatis->offset - SHM_OFFSET_BIAS;

	if (distance >= view_span(view))
		distance = whatis->offset - registry->storage->constants->format.address;

	uint64_t arena = distance >> view->arena_shift;

	if (arena >= registry->slabs->arenas->count ||
	    (distance - (arena << view->arena_shift)) >> SHM_PAGE_SHIFT >=
		    registry->slabs->arenas->all[arena].buddy.pages)
		return fail(failure, -ENOENT,
			    "%lu is outside the heap, whose first node has the offsets %lu to %lu; "
			    "a ref starts with 0x",
			    whatis->offset, SHM_OFFSET_BIAS,
			    SHM_OFFSET_BIAS - 1 +
				    ((uint64_t)registry->slabs->arenas->all[0].buddy.pages
				     << SHM_PAGE_SHIFT));
	whatis->offset = SHM_OFFSET_BIAS + distance;
	whatis->node = registry->slabs->arenas->all[arena].node;
	return 0;
}

/* The page map is not asked: it knows only where objects start, and may be the damaged part. */
static int offset_explain(struct whatis *whatis, const struct registry *registry, int64_t deadline)
{
	struct place place;
	uint32_t number;

	while (!place_of_slab(registry, whatis->next_slab, &place) ||
	       !place_covers(&place, whatis->offset)) {
		if (++whatis->next_slab >= registry->slabs->runs.count) {
			whatis->place = WHATIS_FREE_PAGE;
			return 0;
		}
		if (whatis->next_slab % SLABS_AT_ONCE == 0 && clock_now() >= deadline)
			return -EINPROGRESS;
	}
	slab_note(whatis, registry, &place);
	if (!place_find(registry, &place, whatis->offset, &number))
		return 0;
	object_note(whatis, registry, &place, number);
	if (whatis->offset - whatis->object.offset >= whatis->usable)
		whatis->place = WHATIS_PADDING;
	return 0;
}

int whatis_step(struct whatis *whatis, const struct registry *registry, int64_t deadline,
		struct failure *failure)
{
	if (whatis->ref)
		return ref_explain(whatis, registry, failure);
	return offset_check(whatis, registry, failure)
		       ?: offset_explain(whatis, registry, deadline);
}
