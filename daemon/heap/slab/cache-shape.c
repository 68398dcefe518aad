/* Computes a cache's shape (object layout, slab geometry, list length) from its record, its tuning
 * and the settings. */
#include "daemon/heap/slab/slabs.h"
#include "shm/slab.h"

enum {
	/* A CPU list holds at most LIST_BYTES, and 1/LIST_PART of the heap's size per CPU. */
	LIST_BYTES = 512 << 10,
	LIST_PART = 128,
	/* The lists of a cache with a limit together hold at most 1/LIMIT_PART of it. */
	LIMIT_PART = 4,
	/* A pool keeps as many empty slabs as Linux would, up to KEPT_BYTES. */
	KEPT_BYTES = 512 << 10,
	LINUX_MIN_PARTIAL = 5,
	LINUX_MAX_PARTIAL = 10,
	LEAST_RED_ZONE = 16,
};

static uint32_t list_objects_for(const struct slabs *slabs, uint64_t stride)
{
	uint64_t bytes =
		MIN(LIST_BYTES, storage_size(slabs->storage) / slabs->view->cpu_count / LIST_PART);
	uint64_t objects = MIN(bytes / stride, SHM_MAX_LIST_OBJECTS);

	if (slabs->storage->settings.cpu_partial != SETTING_UNSET)
		return (uint32_t)MIN(slabs->storage->settings.cpu_partial, objects);
	return objects < 2 ? 0 : (uint32_t)objects;
}

static void lists_shape(const struct slabs *slabs, const struct cache *cache,
			struct shm_cache *shared)
{
	const struct ledger_tuning *tuning = &cache->tuning;
	uint32_t objects = tuning->list_objects == LEDGER_UNTUNED
				   ? list_objects_for(slabs, shared->stride)
				   : MIN(tuning->list_objects, SHM_MAX_LIST_OBJECTS);
	uint32_t share = tuning->limit / LIMIT_PART / slabs->view->cpu_count;

	if (tuning->limit && objects > share)
		objects = share < 2 ? 0 : share;

	uint32_t batch =
		tuning->batch == LEDGER_UNTUNED ? objects / 2 : MIN(tuning->batch, objects);

	shared->list_objects = shared->debug || shared->reserve || cache->reserving ? 0 : objects;
	shared->batch = shared->list_objects ? MIN(MAX(batch, 1), SLAB_MAX_BATCH) : 1;
}

static uint32_t min_partial_for(const struct slabs *slabs, const struct cache *cache)
{
	uint32_t like_linux = log2_floor(cache->shared.stride) / 2;
	uint32_t by_bytes = KEPT_BYTES / SHM_PAGE_SIZE / cache->geometry.pages;

	if (cache->tuning.min_partial != LEDGER_UNTUNED)
		return cache->tuning.min_partial;
	if (slabs->storage->settings.min_partial != SETTING_UNSET)
		return (uint32_t)slabs->storage->settings.min_partial;
	if (cache->shared.kind == SHM_CACHE_PACKED)
		return 0;
	like_linux = MIN(MAX(like_linux, LINUX_MIN_PARTIAL), LINUX_MAX_PARTIAL);
	return MAX(MIN(like_linux, by_bytes), 1);
}

/* Lays out one object and its red zones. A large object's size and stride come from its slab. */
struct shm_cache cache_slot(const struct ledger_cache *record)
{
	uint64_t stride = round_up(record->object_size, record->align);
	struct shm_cache slot = { .serial = record->serial,
				  .kind = record->kind,
				  .object_size = record->object_size,
				  .usable_size = stride,
				  .stride = stride,
				  .side_size = record->debug ? sizeof(struct shm_side) : 0,
				  .align = (uint32_t)record->align,
				  .flags = record->flags };

	if (record->kind == SHM_CACHE_PACKED) {
		slot.usable_size = record->object_size;
		slot.stride = SHM_GRANULE;
		slot.side_size = sizeof(uint32_t);
	}
	if (!(record->debug & SHM_DEBUG_RED_ZONE))
		return slot;
	slot.left_pad = MAX(slot.align, LEAST_RED_ZONE);
	slot.right_pad = LEAST_RED_ZONE;
	if (record->kind == SHM_CACHE_SLABS) {
		slot.usable_size = record->object_size;
		slot.stride =
			slot.left_pad + round_up(slot.usable_size + LEAST_RED_ZONE, record->align);
		slot.right_pad = (uint32_t)(slot.stride - slot.left_pad - slot.usable_size);
	}
	return slot;
}

uint32_t cache_debug_for(const struct slabs *slabs, const struct ledger_cache *record)
{
	return (record->flags & SHM_DEBUG_FLAGS) |
	       debug_flags_for(&slabs->storage->settings.debug, record->name);
}

static struct ledger_tuning tuning_find(const struct slabs *slabs, uint32_t index, uint32_t serial)
{
	struct ledger_tuning found = { .serial = serial,
				       .list_objects = LEDGER_UNTUNED,
				       .batch = LEDGER_UNTUNED,
				       .min_partial = LEDGER_UNTUNED };

	for (uint32_t at = 2 * index; at < 2 * index + 2; at++) {
		const struct ledger_tuning *tuning = ledger_at(slabs->ledger, LEDGER_TUNINGS, at);

		if (ledger_is_used(slabs->ledger, LEDGER_TUNINGS, at) && tuning->serial == serial &&
		    tuning->version > found.version)
			found = *tuning;
	}
	return found;
}

void cache_derive(struct slabs *slabs, uint32_t index)
{
	struct cache *cache = &slabs->caches.all[index];
	const struct ledger_cache *record = ledger_at(slabs->ledger, LEDGER_CACHES, index);
	struct shm_cache shared = cache_slot(record);

	shared.debug = record->debug |
		       (cache_debug_for(slabs, record) & ~(uint32_t)SHM_DEBUG_STORED) |
		       (cache->traced ? SHM_DEBUG_TRACE : 0);
	cache->tuning = tuning_find(slabs, index, record->serial);
	shared.reserve = cache->tuning.reserve;
	if (record->kind == SHM_CACHE_SLABS) {
		lists_shape(slabs, cache, &shared);
		cache->geometry = geometry_of(&slabs->storage->constants->rules, shared.stride);
	} else if (record->kind == SHM_CACHE_PACKED) {
		cache->geometry = geometry_packed(record->object_size);
	}
	cache->record = record;
	shape_copy(&cache->shared, &shared);
	cache->min_partial = record->kind == SHM_CACHE_LARGE ? 0 : min_partial_for(slabs, cache);
}

uint32_t cache_colour_step(const struct cache *cache)
{
	return MAX(cache->shared.align, SHM_LINE_SIZE);
}

/* DMA slabs are not coloured, so that their first object is at the start of their pages. */
uint32_t cache_colours(const struct slabs *slabs, const struct cache *cache, uint32_t pages)
{
	uint64_t slack = ((uint64_t)pages << SHM_PAGE_SHIFT) % cache->shared.stride;

	if (slabs->storage->settings.no_colour || cache->shared.kind != SHM_CACHE_SLABS ||
	    cache->shared.flags & SHM_CACHE_DMA)
		return 1;
	return (uint32_t)(slack / cache_colour_step(cache)) + 1;
}
