#include "base/size.h"
#include "daemon/heap/state.h"
#include "shm/name.h"
#include "shm/slab.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

enum {
	/* A CPU list holds at most these bytes of objects, or this part of the CPU's share. */
	LIST_BYTES = 512 << 10,
	LIST_PART = 128,
	/* The empty slabs that a pool keeps: as many as Linux would, within these bytes. */
	KEPT_BYTES = 512 << 10,
	LINUX_MIN_PARTIAL = 5,
	LINUX_MAX_PARTIAL = 10,
};

static uint32_t list_objects_for(const struct heap *heap, uint64_t stride)
{
	uint64_t bytes = MIN(LIST_BYTES, heap_size(heap) / heap->view.cpu_count / LIST_PART);
	uint64_t objects = MIN(bytes / stride, SHM_MAX_LIST_OBJECTS);

	if (heap->settings.cpu_partial != SETTING_UNSET)
		return (uint32_t)MIN(heap->settings.cpu_partial, objects);
	return objects < 2 ? 0 : (uint32_t)objects;
}

static uint32_t min_partial_for(const struct heap *heap, const struct cache *cache)
{
	uint32_t like_linux = log2_floor(cache->shared.stride) / 2;
	uint32_t by_bytes = KEPT_BYTES / SHM_PAGE_SIZE / cache->geometry.pages;

	if (heap->settings.min_partial != SETTING_UNSET)
		return (uint32_t)heap->settings.min_partial;
	like_linux = MIN(MAX(like_linux, LINUX_MIN_PARTIAL), LINUX_MAX_PARTIAL);
	return MAX(MIN(like_linux, by_bytes), 1);
}

static void cache_derive(struct heap *heap, uint32_t index)
{
	struct cache *cache = &heap->caches.all[index];
	const struct ledger_cache *record = ledger_at(&heap->ledger, LEDGER_CACHES, index);
	uint64_t stride = round_up(record->object_size, record->align);

	cache->record = record;
	cache->limit = ledger_tuning(&heap->ledger, index, LEDGER_TUNE_LIMIT, 0);
	cache->shared = (struct shm_cache){ .serial = record->serial,
					    .kind = record->kind,
					    .object_size = record->object_size,
					    .usable_size = stride,
					    .stride = stride };
	if (record->kind == SHM_CACHE_LARGE)
		return;
	cache->geometry = geometry_of(&heap->constants->rules, stride);
	cache->min_partial = min_partial_for(heap, cache);
	cache->shared.list_objects = list_objects_for(heap, stride);
	cache->shared.batch = MIN(MAX(cache->shared.list_objects / 2, 1), SLAB_MAX_BATCH);
}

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

uint32_t cache_list_end(const struct heap *heap, uint32_t index)
{
	return cpu_list_bottom(index) +
	       heap->caches.all[index].shared.list_objects * (uint32_t)sizeof(struct shm_hint);
}

static int list_back(struct heap *heap, uint32_t index, uint32_t cpu, uint32_t top)
{
	const struct shm_region *cpus = &heap->constants->format.regions[SHM_REGION_CPUS];
	struct cache *cache = &heap->caches.all[index];
	uint64_t hints = cpus->offset + cpu * cpus->stride + SHM_LISTS_SIZE +
			 (uint64_t)index * SHM_HINTS_SIZE;
	uint32_t pages = cpu_list_pages(index, top);

	if (!cache->list_pages)
		cache->list_pages = calloc(heap->view.cpu_count, 1);
	if (!cache->list_pages)
		return -ENOMEM;

	uint32_t backed = cache->list_pages[cpu];

	if (pages <= backed)
		return 0;
	if (metadata_back(&heap->metadata, heap->files.fds[FILE_CONTROL],
			  hints + (uint64_t)backed * SHM_PAGE_SIZE,
			  (uint64_t)(pages - backed) * SHM_PAGE_SIZE,
			  (int)heap->arenas.all[heap->arena_of_cpu[cpu]].node))
		return -ENOMEM;
	cache->list_count += !backed;
	cache->list_pages[cpu] = (uint8_t)pages;
	return 0;
}

void cache_make_list(struct heap *heap, uint32_t index, uint32_t cpu)
{
	struct shm_list *list = view_list(&heap->view, index, cpu);
	uint32_t top = load_relaxed(&list->top);
	uint32_t end = cache_list_end(heap, index);
	bool made = cpu_list_top_is_sound(index, top);

	/* After a failure `wanted` stays set, and the next sweep tries again. */
	if (list_back(heap, index, cpu, made ? MAX(top, end) : end))
		return;
	store_relaxed(&list->arena, heap->arena_of_cpu[cpu]);
	if (!made)
		store_release(&list->top, cpu_list_bottom(index));
	store_release(&list->end, heap->caches.all[index].shared.list_objects ? end : 0);
	store_release(&list->wanted, 0);
}

/* The serial goes last, so that whoever sees it sees the rest. */
static void cache_show(struct heap *heap, uint32_t index)
{
	const struct shm_cache *wanted = &heap->caches.all[index].shared;
	struct shm_cache *shared = &heap->view.caches[index];
	size_t skipped = sizeof(shared->serial);

	if (wanted->serial && memcmp((char *)shared + skipped, (const char *)wanted + skipped,
				     sizeof(*shared) - skipped) != 0)
		memcpy((char *)shared + skipped, (const char *)wanted + skipped,
		       sizeof(*shared) - skipped);
	store_ordered(&shared->serial, wanted->serial);
	for (uint32_t cpu = 0; cpu < heap->view.cpu_count; cpu++)
		if (load_relaxed(&view_list(&heap->view, index, cpu)->top))
			cache_make_list(heap, index, cpu);
}

static int cache_record(struct heap *heap, uint32_t index, struct ledger_cache *record)
{
	int error = ledger_reserve(&heap->ledger, LEDGER_CACHES, index);

	if (error)
		return error;
	record->serial = MAX(ledger_get(&heap->ledger, LEDGER_CACHE_SERIAL) + 1, 1);
	ledger_set(&heap->ledger, LEDGER_CACHE_SERIAL, record->serial);
	ledger_commit(&heap->ledger, LEDGER_CACHES, index, record, LEDGER_LIVE);
	return 0;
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
		struct ledger_cache record = { .kind = SHM_CACHE_SLABS,
					       .object_size = size,
					       .align = MIN(size & -size, SHM_PAGE_SIZE) };

		snprintf(record.name, sizeof(record.name), GENERAL_CACHE_PREFIX "%u%s",
			 size % 1024 ? size : size / 1024, size % 1024 ? "" : "k");
		error = cache_record(heap, at + 1, &record);
	}
	return error;
}

static bool record_is_sound(const struct heap *heap, uint32_t index,
			    const struct ledger_cache *record, const uint32_t *sizes)
{
	if (index && index <= heap->caches.class_count && record->object_size != sizes[index - 1])
		return false;
	return record->serial && record->kind == (index ? SHM_CACHE_SLABS : SHM_CACHE_LARGE) &&
	       record->object_size && record->object_size <= SHM_MAX_SIZE &&
	       is_power_of_two(record->align) && record->align >= GEOMETRY_LEAST_ALIGN &&
	       record->align <= SHM_BLOCK_SIZE && memchr(record->name, 0, sizeof(record->name));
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

	for (uint32_t index = 0; !error && index < heap->caches.count; index++)
		cache_show(heap, index);
	store_release(&heap->view.header->class_count, heap->caches.class_count);
	return error;
}

void caches_deinit(struct caches *caches)
{
	for (uint32_t index = 0; index < caches->count; index++)
		free(caches->all[index].list_pages);
}

struct cache *cache_find(struct heap *heap, struct heap_cache_id id)
{
	struct cache *cache = id.index < heap->caches.count ? &heap->caches.all[id.index] : NULL;

	return cache && cache->record && cache->record->serial == id.serial ? cache : NULL;
}

uint64_t cache_room(const struct heap *heap, uint32_t index)
{
	uint64_t room = heap->caches.all[index].limit;

	if (!room)
		return UINT32_MAX;
	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		room -= MIN(room, heap_pool(heap, index, arena)->objects);
	return room;
}

void cache_destroy(struct heap *heap, uint32_t index)
{
	struct cache *cache = &heap->caches.all[index];

	ledger_erase(&heap->ledger, LEDGER_CACHES, index);
	cache->record = NULL;
	cache->shared = (struct shm_cache){ 0 };
	cache_show(heap, index);
}

/* client/cache.h says why a slot that a client has open must wait. */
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

static int cache_create(struct heap *heap, struct ledger_cache *record, struct heap_cache_id *id,
			struct failure *failure)
{
	uint32_t index = slot_choose(heap);

	if (index == SHM_MAX_CACHES)
		return fail(failure, -ENOSPC,
			    "the heap has its limit of %d caches; a destroyed one counts until "
			    "every process has closed it",
			    SHM_MAX_CACHES);
	if (slots_back(heap, index + 1))
		return fail_metadata(failure);
	for (uint32_t arena = 0; arena < heap->arenas.count; arena++)
		pool_forget(heap, index, arena);
	if (cache_record(heap, index, record))
		return fail_metadata(failure);
	heap->caches.count = MAX(heap->caches.count, index + 1);
	cache_derive(heap, index);
	cache_show(heap, index);
	*id = (struct heap_cache_id){ index, record->serial };
	return 0;
}

static int spec_check(const struct heap *heap, const struct heap_cache_spec *spec,
		      struct failure *failure)
{
	if (spec->flags & ~(uint32_t)SHM_CACHE_FLAGS)
		return fail(failure, -EINVAL, "a flag is unknown, or belongs to another call");
	if (!spec->size)
		return fail(failure, -EINVAL, "a cache's object size must not be 0");
	if (spec->align && (!is_power_of_two(spec->align) || spec->align > SHM_BLOCK_SIZE))
		return fail(failure, -EINVAL,
			    "the alignment must be 0 or a power of two, up to 2 MiB");
	if (spec->size > (uint64_t)heap->arenas.all[0].buddy.pages << SHM_PAGE_SHIFT)
		return fail(failure, -ENOMEM, "an object size of %s is more than the heap can hold",
			    size_format(spec->size).text);
	return name_check_cache(spec->name.bytes, spec->name.length, failure);
}

int heap_cache_open(struct heap *heap, const struct heap_cache_spec *spec, struct heap_cache_id *id,
		    struct failure *failure)
{
	struct ledger_cache record = { .kind = SHM_CACHE_SLABS,
				       .flags = spec->flags,
				       .object_size = spec->size,
				       .align = spec->align ?: geometry_usual_align(spec->size) };
	int error = spec_check(heap, spec, failure);

	if (error)
		return error;
	record.align =
		MAX(record.align,
		    spec->flags & SHM_CACHE_HWCACHE_ALIGN ? SHM_LINE_SIZE : GEOMETRY_LEAST_ALIGN);
	memcpy(record.name, spec->name.bytes, spec->name.length);

	if (heap_cache_find(heap, spec->name, id, failure))
		return cache_create(heap, &record, id, failure);

	const struct ledger_cache *existing = heap->caches.all[id->index].record;

	if (existing->object_size != record.object_size || existing->align != record.align ||
	    existing->flags != record.flags)
		return fail(failure, -EEXIST,
			    "the cache %s exists with size %lu, alignment %lu and flags %#x",
			    existing->name, existing->object_size, existing->align,
			    existing->flags);
	return 0;
}

int heap_cache_find(const struct heap *heap, struct heap_name name, struct heap_cache_id *id,
		    struct failure *failure)
{
	for (uint32_t index = 0; index < heap->caches.count; index++) {
		const struct ledger_cache *record = heap->caches.all[index].record;

		if (record && strlen(record->name) == name.length &&
		    memcmp(record->name, name.bytes, name.length) == 0) {
			*id = (struct heap_cache_id){ index, record->serial };
			return 0;
		}
	}
	return fail(failure, -ENOENT, "there is no cache '%.*s'; slubctl slabinfo lists them",
		    (int)MIN(name.length, SHM_CACHE_NAME_SIZE), name.bytes);
}

int heap_cache_set_limit(struct heap *heap, struct heap_cache_id id, uint64_t objects,
			 struct failure *failure)
{
	struct cache *cache = cache_find(heap, id);

	if (!cache)
		return fail_no_cache(failure);
	if (id.index <= heap->caches.class_count)
		return fail(failure, -EINVAL, "a general cache cannot be limited; use --quota");
	/* No heap has more words than this. */
	objects = MIN(objects, UINT32_MAX);
	if (ledger_tune(&heap->ledger, id.index, LEDGER_TUNE_LIMIT, (uint32_t)objects))
		return fail_metadata(failure);
	cache->limit = (uint32_t)objects;
	pools_reopen(heap);
	return 0;
}
