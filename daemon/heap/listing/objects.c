/* Listings of objects: by slab, with the cursor slab * SHM_MAX_SLAB_OBJECTS + number, and by name,
 * with the name's record as the cursor. */
#include "base/clock.h"
#include "daemon/heap/listing/place.h"
#include "daemon/heap/listing/progress.h"

#include <string.h>

enum {
	NAMES_AT_ONCE = 1024,
};

/* NULL if the page is full, which ends it. */
static struct listed_object *object_add(struct listing *listing)
{
	if (listing->object_count < listing->request.limit)
		return &listing->objects[listing->object_count++];
	listing_cut(listing);
	return NULL;
}

uint32_t objects_visit_slab(struct listing *listing, const struct registry *registry)
{
	uint64_t *position = &listing->progress->position;
	uint64_t id = *position / SHM_MAX_SLAB_OBJECTS;
	uint32_t unwanted = holder_make(HOLDER_FREE, 0);
	struct place place;
	uint32_t objects = place_of_slab(registry, id, &place) &&
					   place_is_wanted(registry, &place, &listing->request)
				   ? place.slab->objects
				   : 0;

	for (uint32_t number = *position % SHM_MAX_SLAB_OBJECTS; number < objects; number++) {
		uint64_t word = load_relaxed(&place.words[number]);

		if ((uint32_t)word == unwanted)
			continue;
		if (!holder_is_wanted(registry, &listing->request, word)) {
			unwanted = (uint32_t)word;
			continue;
		}
		*position = id * SHM_MAX_SLAB_OBJECTS + number;

		struct listed_object *object = object_add(listing);

		if (!object)
			return number;
		object_describe(registry, &place, number, word, object);
	}
	*position = (id + 1) * SHM_MAX_SLAB_OBJECTS;
	return objects;
}

/* NULL for an unused record. */
static const struct ledger_name *name_record(const struct registry *registry, uint32_t index)
{
	return ledger_is_used(registry->ledger, LEDGER_NAMES, index)
		       ? ledger_at(registry->ledger, LEDGER_NAMES, index)
		       : NULL;
}

static void name_add(struct listing *listing, const struct registry *registry,
		     const struct ledger_name *name)
{
	struct place place;
	uint32_t number;

	if (!place_of_word(registry, ref_index(name->ref), &place, &number) ||
	    !place_is_wanted(registry, &place, &listing->request))
		return;

	uint64_t word = load_relaxed(&place.words[number]);
	bool filtered = listing->request.one_program || listing->request.command;

	if (!ref_is_good(name->ref, word) ||
	    (filtered && !holder_is_wanted(registry, &listing->request, word)))
		return;

	struct listed_object *object = object_add(listing);

	if (object) {
		object_describe(registry, &place, number, word, object);
		memcpy(object->name, name->name, sizeof(object->name) - 1);
	}
}

uint32_t objects_visit_name(struct listing *listing, const struct registry *registry)
{
	const struct ledger_name *name =
		name_record(registry, (uint32_t)listing->progress->position);

	if (name)
		name_add(listing, registry, name);
	listing->progress->position++;
	return 1;
}

static int ref_compare(const void *left, const void *right)
{
	const struct named_ref *one = left, *other = right;

	return (one->ref > other->ref) - (one->ref < other->ref);
}

bool objects_name(struct listing *listing, const struct registry *registry, int64_t deadline)
{
	struct listing_progress *progress = listing->progress;
	size_t count = listing->object_count;

	if (!progress->next_name) {
		for (size_t at = 0; at < count; at++)
			progress->refs[at] = (struct named_ref){ listing->objects[at].ref,
								 &listing->objects[at] };
		qsort(progress->refs, count, sizeof(*progress->refs), ref_compare);
	}
	while (count && progress->next_name < ledger_get(registry->ledger, LEDGER_NAMES)) {
		const struct ledger_name *name = name_record(registry, progress->next_name++);
		const struct named_ref *found =
			name ? bsearch(&(struct named_ref){ .ref = name->ref }, progress->refs,
				       count, sizeof(*found), ref_compare)
			     : NULL;

		if (found && !*found->object->name)
			memcpy(found->object->name, name->name, sizeof(name->name) - 1);
		if (progress->next_name % NAMES_AT_ONCE == 0 && clock_now() >= deadline)
			return false;
	}
	return true;
}
