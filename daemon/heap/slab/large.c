#include "daemon/heap/slab/large.h"

#include "daemon/heap/slab/grant.h"
#include "daemon/heap/state.h"

enum {
	TRIMMED_AT_ONCE = 256,
};

bool too_many_ready(const struct heap *heap, uint64_t objects, uint64_t bytes)
{
	return objects > READY_LARGE_OBJECTS ||
	       (objects > 1 && bytes > heap_size(heap) / READY_LARGE_PART);
}

/* The freed large object with this mark, or 0. One that was never taken is still wanted. */
static uint32_t ready_large_at(const struct heap *heap, uint32_t mark)
{
	uint32_t id = load_relaxed(&heap->view.marks[mark / 64].children[mark % 64]);

	if (id >= heap->runs.count || !ledger_is_used(&heap->ledger, LEDGER_SLABS, id))
		return 0;

	const struct ledger_slab *slab = ledger_at(&heap->ledger, LEDGER_SLABS, id);

	return slab->mark == mark && load_relaxed(&heap->view.slabs[id].takes) ? id : 0;
}

/* Looks at up to TRIMMED_AT_ONCE of the pool's ready objects, and counts or retires them. */
static struct holding ready_large_visit(struct heap *heap, const struct pool *pool, bool retire)
{
	struct holding ready = { 0 };

	for (uint32_t number = 0; number < pool->leaf_count && ready.objects < TRIMMED_AT_ONCE;
	     number++) {
		uint32_t leaf = pool->leaves[number];

		for (uint64_t marks = load_relaxed(&heap->view.marks[leaf].marks); marks;
		     marks &= marks - 1) {
			uint32_t id = ready_large_at(heap, leaf << 6 | lowest_bit(marks));

			if (!id)
				continue;
			ready.objects++;
			ready.bytes += slab_describe(heap, id).stride;
			if (retire)
				slab_retire(heap, id);
		}
	}
	return ready;
}

/* All go at once, so that sizes that are no longer wanted cannot keep the places for ever. */
void ready_large_trim(struct heap *heap, const struct pool *pool)
{
	struct holding ready = ready_large_visit(heap, pool, false);

	if (!too_many_ready(heap, ready.objects, ready.bytes))
		return;
	/* Only the sweep looks for damage first. */
	if (heap->caches.all[SHM_LARGE_CACHE].record->debug)
		cycle_want(heap);
	else
		ready_large_visit(heap, pool, true);
}
