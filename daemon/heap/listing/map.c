/* A cache's slab map: its objects as runs that have one holder. The cursor is a slab's number. */
#include "daemon/heap/listing/place.h"
#include "daemon/heap/listing/progress.h"

static uint32_t holder_key(const struct listed_holder *holder)
{
	switch (holder->kind) {
	case LISTED_CPU:
		return LISTED_KINDS + holder->id;
	case LISTED_CLIENT:
		return LISTED_KINDS + SHM_MAX_CPUS + holder->id % SHM_MAX_CLIENTS;
	case LISTED_PERSISTENT:
		return LISTED_KINDS + SHM_MAX_CPUS + SHM_MAX_CLIENTS + holder->id;
	default:
		return holder->kind;
	}
}

static uint32_t holder_index(struct listing *listing, const struct registry *registry,
			     uint64_t word)
{
	struct listed_holder holder = word_is_queued(word)
					      ? (struct listed_holder){ .kind = LISTED_QUEUED }
					      : holder_describe(registry, word);
	uint32_t *number = &listing->progress->holder_numbers[holder_key(&holder)];

	/* A client's slot can pass to another between two steps. */
	if (*number && listing->holders[*number - 1].id != holder.id) {
		holder = (struct listed_holder){ .kind = LISTED_UNKNOWN };
		number = &listing->progress->holder_numbers[holder_key(&holder)];
	}
	if (!*number) {
		listing->holders[listing->holder_count++] = holder;
		*number = (uint32_t)listing->holder_count;
	}
	return *number - 1;
}

static void run_add(struct listing *listing, struct listed_slab *slab, uint32_t holder,
		    uint32_t count)
{
	if (!slab->run_count || slab->runs[2 * slab->run_count - 2] != holder)
		slab->runs[2 * slab->run_count++] = holder;
	slab->runs[2 * slab->run_count - 1] += count;
	listing->holders[holder].objects += count;
}

static void slab_add(struct listing *listing, const struct registry *registry,
		     const struct place *place)
{
	struct listing_progress *progress = listing->progress;
	struct listed_slab *slab = &listing->slabs[listing->slab_count++];

	*slab = (struct listed_slab){ .id = (uint32_t)progress->position,
				      .node = registry->slabs->arenas->all[place->run->arena].node,
				      .offset = place->offset,
				      .stride = place->slab->stride,
				      .objects = place->slab->objects,
				      .runs = progress->runs + 2 * progress->run_count };
	for (uint32_t first = 0, end; first < slab->objects; first = end) {
		uint32_t holder = word_load_holder(&place->words[first]);

		end = first + 1;
		while (end < slab->objects && word_load_holder(&place->words[end]) == holder)
			end++;
		run_add(listing, slab, holder_index(listing, registry, holder), end - first);
	}
	progress->run_count += slab->run_count;
	progress->mapped_objects += slab->objects;
}

uint32_t map_visit_slab(struct listing *listing, const struct registry *registry)
{
	struct listing_progress *progress = listing->progress;
	struct place place;
	uint32_t words = 0;

	if (place_of_slab(registry, progress->position, &place) &&
	    place_is_wanted(registry, &place, &listing->request)) {
		if (listing->slab_count == listing->request.limit ||
		    progress->run_count >= LISTING_MAP_RUNS ||
		    progress->mapped_objects >= LISTING_MAP_OBJECTS)
			listing_cut(listing);
		else
			slab_add(listing, registry, &place);
		words = place.slab->objects;
	}
	progress->position++;
	return words;
}
