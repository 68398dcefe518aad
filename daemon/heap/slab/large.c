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

struct ready {
	uint32_t ids[TRIMMED_AT_ONCE];
	uint32_t count;
	uint64_t bytes;
};

static void ready_find(const struct slabs *slabs, uint32_t arena, struct ready *ready)
{
	const struct pool *pool = pool_at(slabs, SHM_LARGE_CACHE, arena);
	uint32_t position = 0;

	ready->count = 0;
	ready->bytes = 0;
	for (uint32_t id;
	     ready->count < TRIMMED_AT_ONCE && (id = pool_next_marked(slabs, pool, &position));) {
		if (!slab_is_spent(slabs, id))
			continue;
		ready->ids[ready->count++] = id;
		ready->bytes += slab_describe(slabs, id).stride;
	}
}

/* Retiring a debugged object would hide its damage, which only the sweep looks for. */
static bool large_is_debugged(const struct slabs *slabs)
{
	return slabs->caches.all[SHM_LARGE_CACHE].record->debug;
}

/* All are retired together, so that sizes that nobody wants any more cannot stay for ever. */
void ready_large_retire(struct slabs *slabs, uint32_t arena)
{
	struct ready ready;

	if (large_is_debugged(slabs))
		return;
	ready_find(slabs, arena, &ready);
	while (ready.count)
		slab_retire(slabs, ready.ids[--ready.count]);
}

bool ready_large_trim(struct slabs *slabs, uint32_t arena)
{
	struct ready ready;

	ready_find(slabs, arena, &ready);
	if (!too_many_ready(slabs, ready.count, ready.bytes))
		return false;
	ready_large_retire(slabs, arena);
	return large_is_debugged(slabs);
}
