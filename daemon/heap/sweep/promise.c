#include "daemon/heap/sweep/promise.h"

#include "daemon/heap/slab/grant.h"
#include "daemon/heap/state.h"

static bool slab_has_dma_quarantine(const struct heap *heap, const struct shm_slab *slab)
{
	for (uint32_t number = 0; number < slab->objects; number++) {
		uint64_t word = load_relaxed(&heap->view.words[slab->first_word + number]);

		if (word_kind(word) == HOLDER_QUARANTINED && !word_is_deferred(word))
			return true;
	}
	return false;
}

const char *slab_broken_promise(const struct heap *heap, uint32_t id)
{
	const struct ledger_slab *record = ledger_at(&heap->ledger, LEDGER_SLABS, id);
	const struct shm_cache *cache = &heap->caches.all[record->cache].shared;
	struct shm_slab slab = slab_describe(heap, id);

	if (slab_lacks_lock(heap, slab.arena, record))
		return "is for DMA, but not locked in memory; raise slubd's limit (ulimit -l, or "
		       "LimitMEMLOCK= in its unit) and restart it";
	if (!(cache->flags & SHM_CACHE_DMA) && slab_has_dma_quarantine(heap, &slab))
		return "has an object in quarantine, but is not for DMA";
	if (slab.offset % cache->align)
		return "has a colour that breaks the cache's alignment";
	return NULL;
}
