#include "daemon/heap/slab/alias.h"

#include "daemon/heap/state.h"
#include "shm/name.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

static bool cache_is_shared(const struct heap *heap, uint32_t index)
{
	const struct ledger_cache *record = heap->caches.all[index].record;

	return record && record->kind == SHM_CACHE_SLABS &&
	       (index <= heap->caches.class_count || record->name[0] == MERGED_CACHE_PREFIX);
}

static bool alias_fits(const struct heap *heap, const struct ledger_alias *alias)
{
	const struct ledger_cache *record = heap->caches.all[alias->cache].record;

	return cache_is_shared(heap, alias->cache) && alias->object_size <= record->object_size &&
	       alias->align <= record->align;
}

int aliases_load(struct heap *heap, struct failure *failure)
{
	for (uint32_t slot = 0; slot < ledger_get(&heap->ledger, LEDGER_ALIASES); slot++) {
		struct ledger_alias alias;
		enum ledger_state state = ledger_read(&heap->ledger, LEDGER_ALIASES, slot, &alias);

		if (state != LEDGER_UNUSED &&
		    (state != LEDGER_LIVE || !alias.serial || alias.name[sizeof(alias.name) - 1] ||
		     alias.cache >= heap->caches.count || !alias_fits(heap, &alias)))
			return fail_record(failure, "alias", slot);
	}
	return 0;
}

const struct ledger_alias *alias_at(const struct heap *heap, uint32_t slot)
{
	return ledger_is_used(&heap->ledger, LEDGER_ALIASES, slot)
		       ? ledger_at(&heap->ledger, LEDGER_ALIASES, slot)
		       : NULL;
}

uint32_t aliases_of(const struct heap *heap, uint32_t cache)
{
	uint32_t count = 0;

	for (uint32_t slot = 0; slot < ledger_get(&heap->ledger, LEDGER_ALIASES); slot++)
		count += alias_at(heap, slot) && alias_at(heap, slot)->cache == cache;
	return count;
}

/* Being as aligned as its stride is, it suits every cache with that stride. */
static struct ledger_cache shared_record(const struct ledger_cache *wanted)
{
	uint64_t stride = round_up(wanted->object_size, wanted->align);
	struct ledger_cache record = { .kind = SHM_CACHE_SLABS,
				       .object_size = stride,
				       .align = MIN(stride & -stride, SHM_PAGE_SIZE) };

	snprintf(record.name, sizeof(record.name), "%c%07lu", MERGED_CACHE_PREFIX, stride);
	return record;
}

bool alias_suits(const struct heap *heap, const struct ledger_cache *wanted, uint32_t flags)
{
	struct ledger_cache shared = shared_record(wanted);

	return (flags & SHM_CACHE_MERGE || heap->settings.merge) &&
	       !(flags & (SHM_CACHE_DMA | SHM_NEVER_MERGE | SHM_WANTS_RED_ZONE)) &&
	       wanted->align <= SHM_PAGE_SIZE && !cache_debug_for(heap, wanted) &&
	       !cache_debug_for(heap, &shared);
}

static int target_find(struct heap *heap, const struct ledger_cache *wanted,
		       struct heap_cache_id *id, struct failure *failure)
{
	struct ledger_cache record = shared_record(wanted);

	for (uint32_t index = 0; index < heap->caches.count; index++) {
		const struct shm_cache *shared = &heap->caches.all[index].shared;

		if (cache_is_shared(heap, index) && shared->object_size == record.object_size &&
		    (index > heap->caches.class_count || !shared->debug)) {
			*id = (struct heap_cache_id){ .index = index, .serial = shared->serial };
			return 0;
		}
	}
	return cache_create(heap, &record, id, failure);
}

int alias_create(struct heap *heap, const struct ledger_cache *wanted, struct heap_cache_id *id,
		 struct failure *failure)
{
	struct ledger_alias alias = { .flags = wanted->flags,
				      .object_size = wanted->object_size,
				      .align = wanted->align };
	uint32_t slot = 0;

	while (alias_at(heap, slot))
		slot++;
	if (slot == SHM_MAX_ALIASES)
		return fail(failure, -ENOSPC, "the heap has its limit of %d merged caches",
			    SHM_MAX_ALIASES);
	if (ledger_reserve(&heap->ledger, LEDGER_ALIASES, slot))
		return fail_metadata(failure);

	int error = target_find(heap, wanted, id, failure);

	if (error)
		return error;
	memcpy(alias.name, wanted->name, sizeof(alias.name));
	alias.cache = id->index;
	alias.serial = ledger_next_serial(&heap->ledger);
	id->alias = alias.serial;
	ledger_commit(&heap->ledger, LEDGER_ALIASES, slot, &alias, LEDGER_LIVE);
	return 0;
}

static uint32_t alias_slot(const struct heap *heap, struct heap_cache_id id)
{
	for (uint32_t slot = 0; slot < ledger_get(&heap->ledger, LEDGER_ALIASES); slot++)
		if (alias_at(heap, slot) && alias_at(heap, slot)->serial == id.alias &&
		    alias_at(heap, slot)->cache == id.index)
			return slot;
	return SHM_MAX_ALIASES;
}

bool alias_is_last(const struct heap *heap, struct heap_cache_id id)
{
	/* It may be gone already, if the daemon was killed before it had destroyed the cache too.
	 */
	uint32_t own = alias_at(heap, alias_slot(heap, id)) != NULL;

	return id.index > heap->caches.class_count && aliases_of(heap, id.index) == own;
}

void alias_destroy(struct heap *heap, struct heap_cache_id id)
{
	uint32_t slot = alias_slot(heap, id);

	if (alias_at(heap, slot))
		ledger_erase(&heap->ledger, LEDGER_ALIASES, slot);
}
