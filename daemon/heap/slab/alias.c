/* An alias is the name of a merged cache, which shares slabs with others. Behind it is the general
 * cache of the same stride, or else a cache that is named after the stride and serves only
 * aliases. */
#include "daemon/heap/slab/slabs.h"
#include "daemon/heap/store/name-index.h"
#include "shm/name.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <wchar.h>

static bool cache_is_shared(const struct slabs *slabs, uint32_t index)
{
	const struct ledger_cache *record = slabs->caches.all[index].record;

	return record && record->kind == SHM_CACHE_SLABS &&
	       (index <= slabs->caches.class_count || record->name[0] == MERGED_CACHE_PREFIX);
}

static bool alias_fits(const struct slabs *slabs, const struct ledger_alias *alias)
{
	const struct ledger_cache *record = slabs->caches.all[alias->cache].record;

	return cache_is_shared(slabs, alias->cache) && alias->object_size <= record->object_size &&
	       alias->align <= record->align;
}

const struct ledger_alias *alias_named(const struct slabs *slabs, const char *name)
{
	return name_index_find(&slabs->aliases.index, name, offsetof(struct ledger_alias, name));
}

/* Returns the first slot with this serial, or SHM_MAX_ALIASES. wmemchr() reads the whole table in
 * about a microsecond. */
static uint32_t serial_find(const struct slabs *slabs, uint32_t serial)
{
	static_assert(sizeof(wchar_t) == sizeof(serial), "wmemchr() finds 32-bit values");

	const wchar_t *serials = (const wchar_t *)slabs->aliases.serials;
	const wchar_t *found = wmemchr(serials, (wchar_t)serial, SHM_MAX_ALIASES);

	return found ? (uint32_t)(found - serials) : SHM_MAX_ALIASES;
}

/* Takes in an alias that the ledger has. Returns false if memory is short. */
static bool alias_enlist(struct slabs *slabs, uint32_t slot)
{
	const struct ledger_alias *alias = alias_at(slabs, slot);

	if (!name_index_add(&slabs->aliases.index, alias->name))
		return false;
	slabs->aliases.serials[slot] = alias->serial;
	slabs->caches.all[alias->cache].aliases++;
	return true;
}

int aliases_load(struct slabs *slabs, struct failure *failure)
{
	for (uint32_t slot = 0; slot < ledger_get(slabs->ledger, LEDGER_ALIASES); slot++) {
		struct ledger_alias alias;
		enum ledger_state state = ledger_read(slabs->ledger, LEDGER_ALIASES, slot, &alias);

		if (state == LEDGER_UNUSED)
			continue;
		if (state != LEDGER_LIVE || !alias.serial || alias.name[sizeof(alias.name) - 1] ||
		    alias.cache >= slabs->caches.count || !alias_fits(slabs, &alias) ||
		    alias_named(slabs, alias.name))
			return fail_record(failure, "alias", slot);
		if (!alias_enlist(slabs, slot))
			return fail_metadata(failure);
	}
	return 0;
}

const struct ledger_alias *alias_at(const struct slabs *slabs, uint32_t slot)
{
	return ledger_is_used(slabs->ledger, LEDGER_ALIASES, slot)
		       ? ledger_at(slabs->ledger, LEDGER_ALIASES, slot)
		       : NULL;
}

uint32_t aliases_of(const struct slabs *slabs, uint32_t cache)
{
	return slabs->caches.all[cache].aliases;
}

/* The shared cache gets the largest alignment that its stride allows, up to a page, so that it
 * suits every alias with that stride. */
static struct ledger_cache shared_record(const struct ledger_cache *wanted)
{
	uint64_t stride = round_up(wanted->object_size, wanted->align);
	struct ledger_cache record = { .kind = SHM_CACHE_SLABS,
				       .object_size = stride,
				       .align = MIN(stride & -stride, SHM_PAGE_SIZE) };

	snprintf(record.name, sizeof(record.name), "%c%07lu", MERGED_CACHE_PREFIX, stride);
	return record;
}

bool alias_suits(const struct slabs *slabs, const struct ledger_cache *wanted, uint32_t flags)
{
	struct ledger_cache shared = shared_record(wanted);

	return (flags & SHM_CACHE_MERGE || slabs->storage->settings.merge) &&
	       !(flags & (SHM_CACHE_DMA | SHM_NEVER_MERGE | SHM_WANTS_RED_ZONE)) &&
	       wanted->align <= SHM_PAGE_SIZE && !cache_debug_for(slabs, wanted) &&
	       !cache_debug_for(slabs, &shared);
}

/* Returns the slot of the cache that can serve as `record`, or SHM_MAX_CACHES. */
static uint32_t target_slot(const struct slabs *slabs, const struct ledger_cache *record)
{
	for (uint32_t index = 0; index <= slabs->caches.class_count; index++) {
		const struct shm_cache *shared = &slabs->caches.all[index].shared;

		if (cache_is_shared(slabs, index) && shared->object_size == record->object_size &&
		    !shared->debug)
			return index;
	}
	return cache_named(slabs, record->name);
}

static int target_find(struct slabs *slabs, uint32_t free_slot, const struct ledger_cache *wanted,
		       struct heap_cache_id *id, struct failure *failure)
{
	struct ledger_cache record = shared_record(wanted);
	uint32_t index = target_slot(slabs, &record);

	if (index == SHM_MAX_CACHES)
		return cache_create(slabs, free_slot, &record, id, failure);
	*id = (struct heap_cache_id){ .index = index,
				      .serial = slabs->caches.all[index].shared.serial };
	return 0;
}

int alias_create(struct slabs *slabs, uint32_t free_slot, const struct ledger_cache *wanted,
		 struct heap_cache_id *id, struct failure *failure)
{
	struct ledger_alias alias = { .flags = wanted->flags,
				      .object_size = wanted->object_size,
				      .align = wanted->align };
	uint32_t slot = serial_find(slabs, 0);

	if (slot == SHM_MAX_ALIASES)
		return fail(failure, -ENOSPC, "the heap has its limit of %d merged caches",
			    SHM_MAX_ALIASES);
	if (ledger_reserve(slabs->ledger, LEDGER_ALIASES, slot))
		return fail_metadata(failure);

	int error = target_find(slabs, free_slot, wanted, id, failure);

	if (error)
		return error;
	memcpy(alias.name, wanted->name, sizeof(alias.name));
	alias.cache = id->index;
	alias.serial = ledger_next_serial(slabs->ledger);
	id->alias = alias.serial;
	ledger_commit(slabs->ledger, LEDGER_ALIASES, slot, &alias, LEDGER_LIVE);
	if (alias_enlist(slabs, slot))
		return 0;
	ledger_erase(slabs->ledger, LEDGER_ALIASES, slot);
	return fail_metadata(failure);
}

static uint32_t alias_slot(const struct slabs *slabs, struct heap_cache_id id)
{
	uint32_t slot = serial_find(slabs, id.alias);

	return alias_at(slabs, slot) && alias_at(slabs, slot)->cache == id.index ? slot
										 : SHM_MAX_ALIASES;
}

bool alias_is_last(const struct slabs *slabs, struct heap_cache_id id)
{
	/* The alias may already be erased, if a daemon was killed before it destroyed the cache. */
	uint32_t own = alias_at(slabs, alias_slot(slabs, id)) != NULL;

	return id.index > slabs->caches.class_count && aliases_of(slabs, id.index) == own;
}

void alias_destroy(struct slabs *slabs, struct heap_cache_id id)
{
	uint32_t slot = alias_slot(slabs, id);

	if (slot == SHM_MAX_ALIASES)
		return;
	name_index_remove(&slabs->aliases.index, alias_at(slabs, slot)->name);
	ledger_erase(slabs->ledger, LEDGER_ALIASES, slot);
	slabs->aliases.serials[slot] = 0;
	slabs->caches.all[id.index].aliases--;
}
