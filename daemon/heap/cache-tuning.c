/* Changes the settings of a cache that is in use, and records its tuning in the ledger. */
#include "daemon/heap/state.h"
#include "shm/name.h"
#include "shm/slab.h"

#include <errno.h>

enum {
	/* The tuned lists of a cache, on all CPUs together, may hold 1/n of the heap. */
	TUNED_LISTS_PART = 4,
};

void cache_reshape(struct heap *heap, uint32_t index)
{
	struct slabs *slabs = &heap->slabs;
	uint32_t list_objects = slabs->caches.all[index].shared.list_objects;

	cache_derive(slabs, index);
	cache_show(slabs, index);
	if (slabs->caches.all[index].shared.list_objects < list_objects)
		sweeper_want(heap, index);
	pools_reopen_cache(slabs, index);
}

int tuning_change(struct heap *heap, uint32_t index, struct ledger_tuning tuning,
		  struct failure *failure)
{
	uint32_t at = 2 * index + (uint32_t)(tuning.version++ % 2);

	if (ledger_reserve(&heap->storage.ledger, LEDGER_TUNINGS, at))
		return fail_metadata(failure);
	ledger_erase(&heap->storage.ledger, LEDGER_TUNINGS, at);
	ledger_commit(&heap->storage.ledger, LEDGER_TUNINGS, at, &tuning, LEDGER_LIVE);
	cache_reshape(heap, index);
	return 0;
}

int cache_check_own(struct slabs *slabs, struct heap_cache_id id, const char *what,
		    struct failure *failure)
{
	const struct cache *cache = cache_find(slabs, id);

	if (!cache)
		return fail_no_cache(failure);
	if (id.alias || cache->record->name[0] == MERGED_CACHE_PREFIX)
		return fail(failure, -EINVAL,
			    "a merged cache cannot have %s; create it with SLUB_NO_MERGE, and "
			    "without SLUB_MERGE",
			    what);
	if (id.index <= slabs->caches.class_count)
		return fail(failure, -EINVAL, "a general cache cannot have %s", what);
	return 0;
}

int heap_cache_set_limit(struct heap *heap, struct heap_cache_id id, uint64_t objects,
			 struct failure *failure)
{
	const struct cache *cache = cache_find(&heap->slabs, id);

	if (cache && id.alias && !objects)
		return 0;

	int error = cache_check_own(&heap->slabs, id, "a limit", failure);

	if (error)
		return error;

	struct ledger_tuning tuning = heap->slabs.caches.all[id.index].tuning;

	if (objects && objects < tuning.reserve)
		return fail(failure, -EINVAL,
			    "a limit of %lu objects is below the cache's reserve of %u", objects,
			    tuning.reserve);
	/* No heap has more than UINT32_MAX objects, so a higher limit means the same. */
	tuning.limit = (uint32_t)MIN(objects, UINT32_MAX);
	return tuning_change(heap, id.index, tuning, failure);
}

static int tunable_set(uint32_t *stored, const char *name, uint64_t wanted, uint64_t least,
		       uint64_t most, struct failure *failure)
{
	if (wanted == TUNABLE_KEPT)
		return 0;
	if (wanted != TUNABLE_AUTOMATIC && (wanted < least || wanted > most))
		return fail(failure, -EINVAL,
			    "%s is %lu, and for this cache must be from %lu to %lu", name, wanted,
			    least, most);
	*stored = wanted == TUNABLE_AUTOMATIC ? LEDGER_UNTUNED : (uint32_t)wanted;
	return 0;
}

int heap_cache_tune(struct heap *heap, struct heap_cache_id id,
		    const struct heap_tunables *tunables, struct failure *failure)
{
	const struct cache *cache = cache_find(&heap->slabs, id);

	if (!cache)
		return fail_no_cache(failure);

	const struct shm_cache *shared = &cache->shared;
	struct ledger_tuning tuning = cache->tuning;
	uint64_t longest = MIN(storage_size(&heap->storage) / TUNED_LISTS_PART /
				       heap->storage.view.cpu_count / shared->stride,
			       SHM_MAX_LIST_OBJECTS);
	uint64_t length = tunables->list_objects == TUNABLE_KEPT ? shared->list_objects
								 : tunables->list_objects;

	if (shared->kind == SHM_CACHE_LARGE)
		return fail(failure, -EINVAL, "the cache of large objects has nothing to tune");
	if ((shared->kind == SHM_CACHE_PACKED || shared->debug || shared->reserve) &&
	    (tunables->list_objects < TUNABLE_AUTOMATIC || tunables->batch < TUNABLE_AUTOMATIC))
		return fail(failure, -EINVAL,
			    "a cache that is packed, debugged or has a reserve has no CPU lists; "
			    "only min_partial applies");
	/* A sweep retires the empty slabs that a lower min_partial no longer keeps. */
	sweeper_want(heap, id.index);
	return tunable_set(&tuning.list_objects, "limit", tunables->list_objects, 0, longest, failure)
		?: tunable_set(&tuning.batch, "batchcount", tunables->batch, 1, MIN(MAX(length, 1), SLAB_MAX_BATCH), failure)
		?: tunable_set(&tuning.min_partial, "min_partial", tunables->min_partial, 0, MAX_MIN_PARTIAL, failure)
		?: tuning_change(heap, id.index, tuning, failure);
}

int heap_cache_trace(struct heap *heap, struct heap_cache_id id, bool traces,
		     struct failure *failure)
{
	struct cache *cache = cache_find(&heap->slabs, id);

	if (!cache)
		return fail_no_cache(failure);
	if (storage_back_debug(&heap->storage))
		return fail_metadata(failure);
	cache->traced = traces;
	cache_reshape(heap, id.index);
	return 0;
}
