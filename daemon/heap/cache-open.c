/* Finds a cache by its name, or creates it as a client asks. */
#include "base/size.h"
#include "daemon/heap/create.h"
#include "daemon/heap/state.h"
#include "shm/name.h"

#include <errno.h>
#include <string.h>

static int spec_check(const struct heap *heap, const struct heap_cache_spec *spec,
		      struct failure *failure)
{
	if (spec->flags & ~(uint32_t)(SHM_CACHE_FLAGS | SHM_CACHE_PREFERENCES))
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

/* Finds a cache or an alias, and stores in `asked` the size, alignment and flags that it was
 * created with. */
static bool name_find(const struct heap *heap, struct heap_name name, struct heap_cache_id *id,
		      struct ledger_alias *asked)
{
	char text[SHM_CACHE_NAME_SIZE] = { 0 };

	if (!name.length || name.length >= sizeof(text) || memchr(name.bytes, 0, name.length))
		return false;
	memcpy(text, name.bytes, name.length);

	const struct ledger_alias *alias = alias_named(&heap->slabs, text);
	uint32_t index = alias ? alias->cache : cache_named(&heap->slabs, text);

	if (index == SHM_MAX_CACHES)
		return false;

	const struct ledger_cache *record = heap->slabs.caches.all[index].record;

	*id = (struct heap_cache_id){ index, record->serial, alias ? alias->serial : 0 };
	*asked = alias ? *alias
		       : (struct ledger_alias){ .flags = record->flags,
						.object_size = record->object_size,
						.align = record->align };
	return true;
}

static struct ledger_cache spec_record(const struct heap_cache_spec *spec)
{
	uint64_t least =
		spec->flags & SHM_CACHE_HWCACHE_ALIGN ? SHM_LINE_SIZE : GEOMETRY_LEAST_ALIGN;

	return (struct ledger_cache){
		.kind = SHM_CACHE_SLABS,
		.flags = spec->flags & SHM_CACHE_FLAGS,
		.debug = spec->flags & SHM_WANTS_RED_ZONE ? SHM_DEBUG_RED_ZONE : 0,
		.object_size = spec->size,
		.align = MAX(spec->align ?: geometry_usual_align(spec->size), least),
	};
}

uint64_t create_stride(const struct heap_settings *settings, const struct heap_cache_spec *spec)
{
	struct ledger_cache record = spec_record(spec);

	record.debug |= (record.flags | debug_flags_for(&settings->debug, spec->name.bytes)) &
			SHM_DEBUG_STORED;
	return cache_slot(&record).stride;
}

static int existing_check(const struct heap_cache_spec *spec, struct heap_cache_id id,
			  const struct ledger_alias *existing, struct failure *failure)
{
	struct ledger_cache record = spec_record(spec);
	int length = (int)spec->name.length;

	if (existing->object_size != record.object_size || existing->align != record.align ||
	    existing->flags != record.flags)
		return fail(failure, -EEXIST,
			    "the cache %.*s exists with size %lu, alignment %lu and flags %#x",
			    length, spec->name.bytes, existing->object_size, existing->align,
			    existing->flags);
	if (id.alias && spec->flags & SHM_NEVER_MERGE)
		return fail(failure, -EEXIST,
			    "the cache %.*s exists and is merged, so it cannot have a constructor "
			    "or SLUB_NO_MERGE",
			    length, spec->name.bytes);
	return 0;
}

int heap_cache_open(struct heap *heap, const struct heap_cache_spec *spec, struct heap_cache_id *id,
		    struct failure *failure)
{
	struct ledger_cache record = spec_record(spec);
	int error = spec_check(heap, spec, failure);

	if (error)
		return error;
	memcpy(record.name, spec->name.bytes, spec->name.length);

	struct ledger_alias existing;

	if (!name_find(heap, spec->name, id, &existing)) {
		uint32_t slot = clients_find_cache_slot(&heap->registry);

		return alias_suits(&heap->slabs, &record, spec->flags)
			       ? alias_create(&heap->slabs, slot, &record, id, failure)
			       : cache_create(&heap->slabs, slot, &record, id, failure);
	}
	return existing_check(spec, *id, &existing, failure);
}

int heap_cache_check(const struct heap *heap, const struct heap_cache_spec *spec,
		     struct failure *failure)
{
	struct ledger_alias existing;
	struct heap_cache_id id;

	return name_find(heap, spec->name, &id, &existing)
		       ? existing_check(spec, id, &existing, failure)
		       : 0;
}

int heap_cache_find(const struct heap *heap, struct heap_name name, struct heap_cache_id *id,
		    struct failure *failure)
{
	struct ledger_alias found;

	if (name_find(heap, name, id, &found))
		return 0;
	return fail(failure, -ENOENT, "there is no cache '%.*s'; slubctl slabinfo lists them",
		    (int)MIN(name.length, SHM_CACHE_NAME_SIZE), name.bytes);
}
