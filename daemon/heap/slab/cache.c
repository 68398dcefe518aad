#include "daemon/heap/state.h"
#include "shm/name.h"
#include "shm/slab.h"

#include <errno.h>
#include <string.h>

/* Backs what the slots below `count` have in the control file. */
static int slots_back(struct heap *heap, uint32_t count)
{
	const struct shm_region *cpus = &heap->constants->format.regions[SHM_REGION_CPUS];
	uint64_t backed = round_up(heap->caches.backed * sizeof(struct shm_list), SHM_PAGE_SIZE);
	uint64_t needed = round_up(count * sizeof(struct shm_list), SHM_PAGE_SIZE);

	if (metadata_table_reach(&heap->regions[SHM_REGION_CACHES], count) ||
	    metadata_table_reach(&heap->regions[SHM_REGION_POOLS],
				 (uint64_t)count * heap->arenas.count))
		return -ENOMEM;
	for (uint32_t cpu = 0; needed > backed && cpu < heap->view.cpu_count; cpu++)
		if (metadata_back(&heap->metadata, heap->files.fds[FILE_CONTROL],
				  cpus->offset + cpu * cpus->stride + backed, needed - backed,
				  (int)heap->arenas.all[heap->arena_of_cpu[cpu]].node))
			return -ENOMEM;
	heap->caches.backed = MAX(heap->caches.backed, count);
	return 0;
}

/* The serial goes last, so that whoever sees it sees the rest. */
void cache_show(struct heap *heap, uint32_t index)
{
	const struct shm_cache *wanted = &heap->caches.all[index].shared;
	struct shm_cache *shared = &heap->view.caches[index];
	size_t skipped = sizeof(shared->serial);

	if (wanted->serial && memcmp((char *)shared + skipped, (const char *)wanted + skipped,
				     sizeof(*shared) - skipped) != 0)
		memcpy((char *)shared + skipped, (const char *)wanted + skipped,
		       sizeof(*shared) - skipped);
	store_ordered(&shared->serial, wanted->serial);
	cache_remake_lists(heap, index);
}

static int cache_record(struct heap *heap, uint32_t index, struct ledger_cache *record)
{
	int error = ledger_reserve(&heap->ledger, LEDGER_CACHES, index);

	if (error)
		return error;
	if (record->kind != SHM_CACHE_PACKED)
		record->debug |= cache_debug_for(heap, record) & SHM_DEBUG_STORED;
	record->serial = ledger_next_serial(&heap->ledger);
	ledger_commit(&heap->ledger, LEDGER_CACHES, index, record, LEDGER_LIVE);
	return 0;
}

static uint32_t kind_at(const struct heap *heap, uint32_t index, uint32_t class_count)
{
	if (index == SHM_LARGE_CACHE)
		return SHM_CACHE_LARGE;
	return index <= class_count && heap->constants->rules.size_classes == SIZE_CLASSES_PACKED
		       ? SHM_CACHE_PACKED
		       : SHM_CACHE_SLABS;
}

int caches_create(struct heap *heap)
{
	uint32_t sizes[GEOMETRY_MAX_CLASSES];
	uint32_t count = geometry_classes(heap->constants->rules.size_classes, sizes);
	struct ledger_cache large = { .kind = SHM_CACHE_LARGE,
				      .object_size = SHM_PAGE_SIZE,
				      .align = SHM_PAGE_SIZE,
				      .name = GENERAL_CACHE_PREFIX "large" };
	int error = cache_record(heap, SHM_LARGE_CACHE, &large);

	for (uint32_t at = 0; !error && at < count; at++) {
		uint32_t size = sizes[at];
		struct ledger_cache record = { .kind = kind_at(heap, at + 1, count),
					       .object_size = size,
					       .align = MIN(size & -size, SHM_PAGE_SIZE) };

		/* A packed object can be placed at any alignment that its slab has. */
		if (record.kind == SHM_CACHE_PACKED)
			record.align = SHM_PAGE_SIZE;
		memcpy(record.name, name_of_class(heap->constants->rules.size_classes, size).text,
		       sizeof(record.name));
		error = cache_record(heap, at + 1, &record);
	}
	return error;
}

static bool record_is_sound(const struct heap *heap, uint32_t index,
			    const struct ledger_cache *record, const uint32_t *sizes)
{
	if (index && index <= heap->caches.class_count && record->object_size != sizes[index - 1])
		return false;
	return record->serial && record->kind == kind_at(heap, index, heap->caches.class_count) &&
	       !(record->kind == SHM_CACHE_PACKED && record->debug) && record->object_size &&
	       record->object_size <= SHM_MAX_SIZE && is_power_of_two(record->align) &&
	       record->align >= GEOMETRY_LEAST_ALIGN && record->align <= SHM_BLOCK_SIZE &&
	       !(record->debug & ~(uint32_t)SHM_DEBUG_STORED) &&
	       memchr(record->name, 0, sizeof(record->name));
}

int caches_load(struct heap *heap, struct failure *failure)
{
	struct caches *caches = &heap->caches;
	uint32_t sizes[GEOMETRY_MAX_CLASSES];

	caches->count = ledger_get(&heap->ledger, LEDGER_CACHES);
	caches->class_count = geometry_classes(heap->constants->rules.size_classes, sizes);
	if (caches->count <= caches->class_count)
		return fail_record(failure, "cache", caches->count);
	for (uint32_t index = 0; index < caches->count; index++) {
		struct ledger_cache record;
		enum ledger_state state = ledger_read(&heap->ledger, LEDGER_CACHES, index, &record);

		if (state == LEDGER_UNUSED && index > caches->class_count)
			continue;
		if (state != LEDGER_LIVE || !record_is_sound(heap, index, &record, sizes))
			return fail_record(failure, "cache", index);
		cache_derive(heap, index);
	}
	return 0;
}

int caches_restore(struct heap *heap)
{
	int error = slots_back(heap, heap->caches.count);

	for (uint32_t index = 0; !error && index < heap->caches.count; index++) {
		error = heap->caches.all[index].shared.debug ? faults_prepare(heap) : 0;
		if (!error)
			cache_show(heap, index);
		if (heap->caches.all[index].shared.debug)
			heap->cycle.stale_lists[index / 64] |= bit64(index);
	}
	store_release(&heap->view.header->class_count, heap->caches.class_count);
	return error;
}

void caches_deinit(struct caches *caches)
{
	for (uint32_t index = 0; index < caches->count; index++)
		free(caches->all[index].lists);
}

struct cache *cache_find(struct heap *heap, struct heap_cache_id id)
{
	struct cache *cache = id.index < heap->caches.count ? &heap->caches.all[id.index] : NULL;

	return cache && cache->record && cache->record->serial == id.serial ? cache : NULL;
}

uint64_t cache_objects(const struct heap *heap, uint32_t index)
{
	uint64_t objects = 0;

	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		objects += heap_pool(heap, index, arena)->objects;
	return objects;
}

uint64_t cache_room(const struct heap *heap, uint32_t index)
{
	uint64_t limit = heap->caches.all[index].tuning.limit;

	return limit ? limit - MIN(limit, cache_objects(heap, index)) : UINT32_MAX;
}

void cache_destroy(struct heap *heap, uint32_t index)
{
	struct cache *cache = &heap->caches.all[index];

	ledger_erase(&heap->ledger, LEDGER_CACHES, index);
	cache->record = NULL;
	cache->traced = false;
	cache->reserving = false;
	cache->unlocked_slabs = 0;
	cache->most_objects = 0;
	shape_copy(&cache->shared, &(struct shm_cache){ 0 });
	cache_show(heap, index);
}

/* client/handle/handle.c says why a slot that a client has open must wait. */
static uint32_t slot_choose(const struct heap *heap)
{
	uint64_t open[SHM_MAX_CACHES / 64];
	bool asked = false;
	uint32_t index = 0;

	for (; index < heap->caches.count; index++) {
		if (heap->caches.all[index].record)
			continue;
		if (!asked)
			clients_open_caches(heap, open);
		asked = true;
		if (!(open[index / 64] & bit64(index)))
			break;
	}
	return index;
}

int cache_create(struct heap *heap, struct ledger_cache *record, struct heap_cache_id *id,
		 struct failure *failure)
{
	uint32_t index = slot_choose(heap);

	if (index == SHM_MAX_CACHES)
		return fail(failure, -ENOSPC,
			    "the heap has its limit of %d caches; a destroyed one counts until "
			    "every process has closed it",
			    SHM_MAX_CACHES);
	if (slots_back(heap, index + 1) ||
	    ((record->debug || cache_debug_for(heap, record)) && faults_prepare(heap)))
		return fail_metadata(failure);
	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		pool_forget(heap, index, arena);
	if (cache_record(heap, index, record))
		return fail_metadata(failure);
	heap->caches.count = MAX(heap->caches.count, index + 1);
	cache_derive(heap, index);
	cache_show(heap, index);
	*id = (struct heap_cache_id){ .index = index, .serial = record->serial };
	return 0;
}
