/* What can be changed while a cache is in use, and keeping that in the ledger. */
#include "daemon/heap/state.h"

#include <errno.h>

int tunings_load(struct heap *heap, struct failure *failure)
{
	for (uint32_t index = 0; index < ledger_get(&heap->ledger, LEDGER_TUNINGS); index++) {
		struct ledger_tuning tuning;
		enum ledger_state state =
			ledger_read(&heap->ledger, LEDGER_TUNINGS, index, &tuning);

		if (state != LEDGER_UNUSED && state != LEDGER_LIVE)
			return fail_record(failure, "tuning", index);
	}
	return 0;
}

struct ledger_tuning tuning_find(const struct heap *heap, uint32_t index, uint32_t serial)
{
	struct ledger_tuning found = { .serial = serial,
				       .list_objects = LEDGER_UNTUNED,
				       .batch = LEDGER_UNTUNED,
				       .min_partial = LEDGER_UNTUNED };

	for (uint32_t at = 2 * index; at < 2 * index + 2; at++) {
		const struct ledger_tuning *tuning = ledger_at(&heap->ledger, LEDGER_TUNINGS, at);

		if (ledger_is_used(&heap->ledger, LEDGER_TUNINGS, at) && tuning->serial == serial &&
		    tuning->version > found.version)
			found = *tuning;
	}
	return found;
}

int tuning_change(struct heap *heap, uint32_t index, struct ledger_tuning tuning,
		  struct failure *failure)
{
	uint32_t at = 2 * index + (uint32_t)(tuning.version++ % 2);

	if (ledger_reserve(&heap->ledger, LEDGER_TUNINGS, at))
		return fail_metadata(failure);
	ledger_erase(&heap->ledger, LEDGER_TUNINGS, at);
	ledger_commit(&heap->ledger, LEDGER_TUNINGS, at, &tuning, LEDGER_LIVE);
	cache_reshape(heap, index);
	return 0;
}

int heap_cache_set_limit(struct heap *heap, struct heap_cache_id id, uint64_t objects,
			 struct failure *failure)
{
	const struct cache *cache = cache_find(heap, id);

	if (!cache)
		return fail_no_cache(failure);
	if (id.index <= heap->caches.class_count)
		return fail(failure, -EINVAL, "a general cache cannot be limited; use --quota");

	struct ledger_tuning tuning = cache->tuning;

	/* No heap has more words than this. */
	tuning.limit = (uint32_t)MIN(objects, UINT32_MAX);
	return tuning_change(heap, id.index, tuning, failure);
}

int heap_cache_trace(struct heap *heap, struct heap_cache_id id, bool traces,
		     struct failure *failure)
{
	struct cache *cache = cache_find(heap, id);

	if (!cache)
		return fail_no_cache(failure);
	if (faults_prepare(heap))
		return fail_metadata(failure);
	cache->traced = traces;
	cache_reshape(heap, id.index);
	return 0;
}
