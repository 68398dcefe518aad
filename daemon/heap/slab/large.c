/* Limits the freed large objects that are kept ready for reuse, by number and by share of the
 * heap. */
#include "daemon/heap/slab/slabs.h"

enum {
	READY_LARGE_OBJECTS = 32,
	READY_LARGE_PART = 8,
	TRIMMED_AT_ONCE = 256,
};

bool too_many_ready(const struct slabs *slabs, uint64_t objects, uint64_t bytes)
{
	return objects > READY_LARGE_OBJECTS ||
	       (objects > 1 && bytes > storage_size(slabs->storage) / READY_LARGE_PART);
}

/* Returns the slab of the freed large object with this mark, or 0. A slab that was never taken does
 * not count, because it is still wanted by the client that asked for it. */
static uint32_t ready_large_at(const struct slabs *slabs, uint32_t mark)
{
	uint32_t id = load_relaxed(&slabs->view->marks[mark / 64].children[mark % 64]);

	if (id >= slabs->runs.count || !ledger_is_used(slabs->ledger, LEDGER_SLABS, id))
		return 0;

	const struct ledger_slab *slab = ledger_at(slabs->ledger, LEDGER_SLABS, id);

	return slab->mark == mark && load_relaxed(&slabs->view->slabs[id].takes) ? id : 0;
}

/* All are retired together, so that sizes that nobody wants any more cannot stay for ever. */
bool ready_large_trim(struct slabs *slabs, uint32_t arena)
{
	const struct pool *pool = pool_at(slabs, SHM_LARGE_CACHE, arena);
	uint32_t ids[TRIMMED_AT_ONCE + 64];
	uint32_t count = 0;
	uint64_t bytes = 0;

	for (uint32_t number = 0; number < pool->leaf_count && count < TRIMMED_AT_ONCE; number++) {
		uint32_t leaf = pool->leaves[number];

		for (uint64_t marks = load_relaxed(&slabs->view->marks[leaf].marks); marks;
		     marks &= marks - 1) {
			ids[count] = ready_large_at(slabs, leaf << 6 | lowest_bit(marks));
			if (ids[count])
				bytes += slab_describe(slabs, ids[count++]).stride;
		}
	}
	if (!too_many_ready(slabs, count, bytes))
		return false;
	/* Retiring a debugged object would hide its damage, which only the sweep looks for. */
	if (slabs->caches.all[SHM_LARGE_CACHE].record->debug)
		return true;
	while (count)
		slab_retire(slabs, ids[--count]);
	return false;
}
