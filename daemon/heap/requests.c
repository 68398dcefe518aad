/* Passes calls of heap.h on to the registry, and asks for the sweeps that they make necessary. */
#include "daemon/heap/listing/free.h"
#include "daemon/heap/state.h"

const struct registry *heap_registry(const struct heap *heap)
{
	return &heap->registry;
}

const struct slab_catalog *heap_catalog(const struct heap *heap)
{
	return &heap->slabs.catalog;
}

struct held *heap_held(struct heap *heap)
{
	return &heap->sweeps.held;
}

int heap_attach(struct heap *heap, const struct heap_credentials *credentials,
		struct heap_identity *identity, struct failure *failure)
{
	int error = client_attach(&heap->registry, credentials, identity, failure);

	if (!error)
		scheduler_note_activity(&heap->scheduler);
	if (error == -EINPROGRESS)
		reclaimer_wake(heap);
	if (heap->registry.programs.needs_audit)
		scheduler_hurry(&heap->scheduler);
	return error;
}

int heap_rename(struct heap *heap, struct heap_rename *rename, struct failure *failure)
{
	int error = client_rename(&heap->registry, rename, failure);

	if (heap->registry.programs.needs_audit)
		scheduler_hurry(&heap->scheduler);
	return error;
}

int heap_set_quotas(struct heap *heap, const struct heap_quotas *quotas)
{
	int result = quotas_set(&heap->registry, quotas);

	if (result > 0)
		scheduler_want(&heap->scheduler);
	return MIN(result, 0);
}

int heap_publish(struct heap *heap, struct heap_name name, struct heap_offer offer,
		 struct failure *failure)
{
	return name_publish(&heap->registry, name, offer, failure);
}

int heap_lookup(struct heap *heap, struct heap_name name, uint64_t *ref, struct failure *failure)
{
	return !name.length && *ref ? name_lookup_ref(&heap->registry, *ref, failure)
				    : name_lookup(&heap->registry, name, ref, failure);
}

int heap_free_object(struct heap *heap, uint64_t ref, bool dry_run, struct model *model,
		     Slubd__Object *freed, struct failure *failure)
{
	int error = object_free(&heap->registry, ref, dry_run, model, freed, failure);

	if (!error && !dry_run)
		scheduler_note_activity(&heap->scheduler);
	return error;
}

int heap_free_objects(struct heap *heap, const Slubd__FreeObjects *request, Slubd__Freed *freed,
		      struct failure *failure)
{
	struct heap_name cache = { (const char *)request->cache.data, request->cache.len };
	struct listing_request filter = { .one_cache = cache.length };
	char program[SHM_OBJECT_NAME_SIZE] = "";

	if (request->program.len && request->program.len < sizeof(program))
		memcpy(program, request->program.data, request->program.len);
	if (strlen(program) != request->program.len)
		return fail(failure, -EINVAL, "the program must have at most %zu bytes, and no NUL",
			    sizeof(program) - 1);

	int error = listing_choose_program(&filter, *program ? program : NULL, failure);

	if (!error && filter.one_cache)
		error = heap_cache_find(heap, cache, &filter.cache, failure);
	error = error ?: objects_free(&heap->registry, &filter, request, freed, failure);
	if (!error && freed->objects && !request->dry_run)
		scheduler_note_activity(&heap->scheduler);
	return error;
}

/* Destroyed channels and maps take up slots and pages until their last user is known to have gone.
 * Returns whether it is worth trying again after this error. */
static bool channels_make_room(struct heap *heap, int error)
{
	if (error != -ENOSPC || !channels_may_end(&heap->registry.channels))
		return false;
	clients_probe(&heap->registry);
	channels_collect(&heap->registry, INT64_MAX);
	reclaimer_wake(heap);
	return true;
}

int heap_channel_open(struct heap *heap, struct heap_name name, struct heap_channel *channel,
		      struct failure *failure)
{
	uint32_t destroyed = heap->registry.channels.destroyed;
	int error = channel_open(&heap->registry, name, channel, failure);

	if (heap->registry.channels.destroyed > destroyed)
		reclaimer_want_channels(heap);
	return channels_make_room(heap, error)
		       ? channel_open(&heap->registry, name, channel, failure)
		       : error;
}

int heap_map_open(struct heap *heap, struct heap_name name, struct heap_map *map,
		  struct failure *failure)
{
	int error = channel_open_map(&heap->registry, name, map, failure);

	if (channels_make_room(heap, error))
		error = channel_open_map(&heap->registry, name, map, failure);
	expiry_wake(heap);
	return error;
}

void heap_channel_destroy(struct heap *heap, struct heap_channel_id id)
{
	if (channel_destroy(&heap->registry, id))
		reclaimer_want_channels(heap);
}

void heap_watch_faults(struct heap *heap,
		       void (*heard)(void *context, const struct heap_fault *fault), void *context)
{
	heap->registry.faults.heard = heard;
	heap->registry.faults.context = context;
	faults_collect(&heap->registry);
}

struct fault_totals heap_collect_faults(struct heap *heap)
{
	heap->registry.faults.totals.lost = faults_collect(&heap->registry);
	return heap->registry.faults.totals;
}
