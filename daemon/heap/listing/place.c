#include "daemon/heap/listing/place.h"

#include "daemon/heap/grant.h"

#include <string.h>

bool place_of_slab(const struct heap *heap, uint64_t id, struct place *place)
{
	if (id >= heap->runs.count || !ledger_is_used(&heap->ledger, LEDGER_SLABS, (uint32_t)id))
		return false;
	place->slab = ledger_at(&heap->ledger, LEDGER_SLABS, (uint32_t)id);
	place->run = ledger_at(&heap->ledger, LEDGER_RUNS, (uint32_t)id);
	place->words = &heap->view.words[place->run->first_word];
	place->offset = SHM_OFFSET_BIAS + ((uint64_t)place->run->arena << heap->view.arena_shift) +
			((uint64_t)place->slab->page << SHM_PAGE_SHIFT) + place->slab->lead;
	return true;
}

/* The control file's map from words to slabs is a hint, which the ledger must confirm. */
bool place_of_word(const struct heap *heap, uint32_t index, struct place *place, uint32_t *number)
{
	if (!view_has_word(&heap->view, index) ||
	    !place_of_slab(heap, load_relaxed(&heap->view.lines[index / SHM_LINE_WORDS]), place))
		return false;
	*number = index - place->run->first_word;
	return *number < place->slab->objects;
}

bool place_is_wanted(const struct heap *heap, const struct place *place,
		     const struct listing_request *request)
{
	uint32_t cache = place->slab->cache;

	return !request->one_cache ||
	       (cache == request->cache.index &&
		heap->caches.all[cache].record->serial == request->cache.serial);
}

static struct listed_holder client_describe(const struct heap *heap, uint32_t id)
{
	const struct ledger_client *client = client_live(heap, id % SHM_MAX_CLIENTS);

	if (!client || word_id(client->owner) != id)
		return (struct listed_holder){ .kind = LISTED_UNKNOWN };

	struct listed_holder holder = { .kind = LISTED_CLIENT,
					.id = client->owner,
					.pid = client->pid };

	memcpy(holder.command, client->command, sizeof(holder.command) - 1);
	return holder;
}

static struct listed_holder program_describe(const struct heap *heap, uint32_t tag)
{
	struct listed_holder holder = { .kind = LISTED_PERSISTENT };

	if (tag && ledger_is_used(&heap->ledger, LEDGER_PROGRAMS, tag - 1)) {
		const struct ledger_program *program =
			ledger_at(&heap->ledger, LEDGER_PROGRAMS, tag - 1);

		holder.id = tag;
		memcpy(holder.command, program->command, sizeof(holder.command) - 1);
	}
	return holder;
}

struct listed_holder holder_describe(const struct heap *heap, uint64_t word)
{
	if (word_kind(word) == HOLDER_FREE)
		return (struct listed_holder){ .kind = LISTED_FREE };
	if (word_kind(word) == HOLDER_CPU && word_id(word) < heap->view.cpu_count)
		return (struct listed_holder){ .kind = LISTED_CPU, .id = word_id(word) };
	if (word_kind(word) == HOLDER_HEAP)
		return program_describe(heap, word_id(word));
	if (word_names_client(word))
		return client_describe(heap, word_id(word));
	return (struct listed_holder){ .kind = LISTED_UNKNOWN };
}

void object_describe(const struct heap *heap, const struct place *place, uint32_t number,
		     uint64_t word, struct listed_object *object)
{
	struct shm_slab slab = slab_describe(
		heap, (uint32_t)(place->slab - (const struct ledger_slab *)ledger_at(
						       &heap->ledger, LEDGER_SLABS, 0)));
	struct shm_extent extent = slab_extent(&heap->view, &slab, number);

	*object = (struct listed_object){
		.ref = word_is_shared(word) ? ref_make(place->run->first_word + number, word) : 0,
		.offset = SHM_OFFSET_BIAS + extent.offset,
		.size = extent.size,
		.holder = holder_describe(heap, word),
	};
	memcpy(object->cache, heap->caches.all[place->slab->cache].record->name,
	       sizeof(object->cache) - 1);
}
