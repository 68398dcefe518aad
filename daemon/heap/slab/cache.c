#include "base/bitmap.h"
#include "daemon/heap/slab/slabs.h"
#include "daemon/heap/store/name-index.h"
#include "shm/name.h"
#include "shm/slab.h"

#include <errno.h>
#include <string.h>

/* Backs the cache entries, pools and CPU list heads of the slots below `count`. */
static int slots_back(struct slabs *slabs, uint32_t count)
{
	uint64_t backed = round_up(slabs->caches.backed * sizeof(struct shm_list), SHM_PAGE_SIZE);
	uint64_t needed = round_up(count * sizeof(struct shm_list), SHM_PAGE_SIZE);

	if (storage_back(slabs->storage, SHM_REGION_CACHES, count) ||
	    storage_back(slabs->storage, SHM_REGION_POOLS, (uint64_t)count * slabs->arenas->count))
		return -ENOMEM;
	for (uint32_t cpu = 0; needed > backed && cpu < slabs->view->cpu_count; cpu++)
		if (storage_back_cpu(slabs->storage, cpu, backed, needed - backed))
			return -ENOMEM;
	slabs->caches.backed = MAX(slabs->caches.backed, count);
	return 0;
}

/* The serial is stored last, so that a client that sees it also sees the rest of the shape. */
void cache_show(struct slabs *slabs, uint32_t index)
{
	const struct shm_cache *wanted = &slabs->caches.all[index].shared;
	struct shm_cache *shared = &slabs->view->caches[index];
	size_t skipped = sizeof(shared->serial);

	if (wanted->serial && memcmp((char *)shared + skipped, (const char *)wanted + skipped,
				     sizeof(*shared) - skipped) != 0)
		memcpy((char *)shared + skipped, (const char *)wanted + skipped,
		       sizeof(*shared) - skipped);
	store_ordered(&shared->serial, wanted->serial);
	cache_remake_lists(slabs, index);
}

static int cache_record(struct slabs *slabs, uint32_t index, struct ledger_cache *record)
{
	int error = ledger_reserve(slabs->ledger, LEDGER_CACHES, index);

	if (error)
		return error;
	if (record->kind != SHM_CACHE_PACKED)
		record->debug |= cache_debug_for(slabs, record) & SHM_DEBUG_STORED;
	record->serial = ledger_next_serial(slabs->ledger);
	ledger_commit(slabs->ledger, LEDGER_CACHES, index, record, LEDGER_LIVE);
	return 0;
}

static uint32_t kind_at(const struct slabs *slabs, uint32_t index, uint32_t class_count)
{
	if (index == SHM_LARGE_CACHE)
		return SHM_CACHE_LARGE;
	return index <= class_count &&
			       slabs->storage->constants->rules.size_classes == SIZE_CLASSES_PACKED
		       ? SHM_CACHE_PACKED
		       : SHM_CACHE_SLABS;
}

int caches_create(struct slabs *slabs)
{
	uint32_t sizes[GEOMETRY_MAX_CLASSES];
	uint32_t count = geometry_classes(slabs->storage->constants->rules.size_classes, sizes);
	struct ledger_cache large = { .kind = SHM_CACHE_LARGE,
				      .object_size = SHM_PAGE_SIZE,
				      .align = SHM_PAGE_SIZE,
				      .name = GENERAL_CACHE_PREFIX "large" };
	int error = cache_record(slabs, SHM_LARGE_CACHE, &large);

	for (uint32_t at = 0; !error && at < count; at++) {
		uint32_t size = sizes[at];
		struct ledger_cache record = { .kind = kind_at(slabs, at + 1, count),
					       .object_size = size,
					       .align = MIN(size & -size, SHM_PAGE_SIZE) };

		/* A packed object can be placed at any alignment that its slab has. */
		if (record.kind == SHM_CACHE_PACKED)
			record.align = SHM_PAGE_SIZE;
		memcpy(record.name,
		       name_of_class(slabs->storage->constants->rules.size_classes, size).text,
		       sizeof(record.name));
		error = cache_record(slabs, at + 1, &record);
	}
	return error;
}

static bool record_is_sound(const struct slabs *slabs, uint32_t index,
			    const struct ledger_cache *record, const uint32_t *sizes)
{
	if (index && index <= slabs->caches.class_count && record->object_size != sizes[index - 1])
		return false;
	return record->serial && record->kind == kind_at(slabs, index, slabs->caches.class_count) &&
	       !(record->kind == SHM_CACHE_PACKED && record->debug) && record->object_size &&
	       record->object_size <= SHM_MAX_SIZE && is_power_of_two(record->align) &&
	       record->align >= GEOMETRY_LEAST_ALIGN && record->align <= SHM_BLOCK_SIZE &&
	       !(record->debug & ~(uint32_t)SHM_DEBUG_STORED) &&
	       memchr(record->name, 0, sizeof(record->name));
}

static int tunings_load(struct slabs *slabs, struct failure *failure)
{
	for (uint32_t index = 0; index < ledger_get(slabs->ledger, LEDGER_TUNINGS); index++) {
		struct ledger_tuning tuning;
		enum ledger_state state =
			ledger_read(slabs->ledger, LEDGER_TUNINGS, index, &tuning);

		if (state != LEDGER_UNUSED && state != LEDGER_LIVE)
			return fail_record(failure, "tuning", index);
	}
	return 0;
}

uint32_t cache_named(const struct slabs *slabs, const char *name)
{
	const struct ledger_cache *first = ledger_at(slabs->ledger, LEDGER_CACHES, 0);
	const struct ledger_cache *record =
		name_index_find(&slabs->caches.index, name, offsetof(struct ledger_cache, name));

	return record ? (uint32_t)(record - first) : SHM_MAX_CACHES;
}

/* Takes in a cache that the ledger has. Returns false if memory is short. */
static bool cache_enlist(struct slabs *slabs, uint32_t index)
{
	const struct ledger_cache *record = ledger_at(slabs->ledger, LEDGER_CACHES, index);

	if (!name_index_add(&slabs->caches.index, record->name))
		return false;
	slabs->caches.vacant[index / 64] &= ~bit64(index);
	slabs->caches.reusable[index / 64] &= ~bit64(index);
	cache_derive(slabs, index);
	return true;
}

int caches_load(struct slabs *slabs, struct failure *failure)
{
	struct caches *caches = &slabs->caches;
	uint32_t sizes[GEOMETRY_MAX_CLASSES];
	int error = tunings_load(slabs, failure);

	if (error)
		return error;
	caches->count = ledger_get(slabs->ledger, LEDGER_CACHES);
	caches->class_count =
		geometry_classes(slabs->storage->constants->rules.size_classes, sizes);
	if (caches->count <= caches->class_count)
		return fail_record(failure, "cache", caches->count);
	for (uint32_t index = 0; index < caches->count; index++) {
		struct ledger_cache record;
		enum ledger_state state = ledger_read(slabs->ledger, LEDGER_CACHES, index, &record);

		if (state == LEDGER_UNUSED && index > caches->class_count)
			bitmap_set(caches->vacant, index);
		else if (state != LEDGER_LIVE || !record_is_sound(slabs, index, &record, sizes) ||
			 cache_named(slabs, record.name) != SHM_MAX_CACHES)
			return fail_record(failure, "cache", index);
		else if (!cache_enlist(slabs, index))
			return fail_metadata(failure);
	}
	return 0;
}

int caches_restore(struct slabs *slabs)
{
	int error = slots_back(slabs, slabs->caches.count);

	for (uint32_t index = 0; !error && index < slabs->caches.count; index++) {
		error = slabs->caches.all[index].shared.debug ? storage_back_debug(slabs->storage)
							      : 0;
		if (!error)
			cache_show(slabs, index);
	}
	store_release(&slabs->view->header->class_count, slabs->caches.class_count);
	return error;
}

struct cache *cache_find(struct slabs *slabs, struct heap_cache_id id)
{
	struct cache *cache = id.index < slabs->caches.count ? &slabs->caches.all[id.index] : NULL;

	return cache && cache->record && cache->record->serial == id.serial ? cache : NULL;
}

void cache_destroy(struct slabs *slabs, uint32_t index)
{
	struct cache *cache = &slabs->caches.all[index];

	name_index_remove(&slabs->caches.index, cache->record->name);
	ledger_erase(slabs->ledger, LEDGER_CACHES, index);
	bitmap_set(slabs->caches.vacant, index);
	cache->record = NULL;
	cache->traced = false;
	cache->reserving = false;
	cache->unlocked_slabs = 0;
	cache->most_objects = 0;
	shape_copy(&cache->shared, &(struct shm_cache){ 0 });
	cache_show(slabs, index);
}

int cache_create(struct slabs *slabs, uint32_t index, struct ledger_cache *record,
		 struct heap_cache_id *id, struct failure *failure)
{
	if (index == SHM_MAX_CACHES)
		return fail(failure, -ENOSPC,
			    "the heap has its limit of %d caches; a destroyed one counts until "
			    "every process has closed it",
			    SHM_MAX_CACHES);
	if (slots_back(slabs, index + 1) || ((record->debug || cache_debug_for(slabs, record)) &&
					     storage_back_debug(slabs->storage)))
		return fail_metadata(failure);
	for (uint32_t arena = 0; arena < slabs->arenas->count; arena++)
		pool_forget(slabs, index, arena);
	if (cache_record(slabs, index, record))
		return fail_metadata(failure);
	if (!cache_enlist(slabs, index)) {
		ledger_erase(slabs->ledger, LEDGER_CACHES, index);
		return fail_metadata(failure);
	}
	slabs->caches.count = MAX(slabs->caches.count, index + 1);
	cache_show(slabs, index);
	*id = (struct heap_cache_id){ .index = index, .serial = record->serial };
	return 0;
}
