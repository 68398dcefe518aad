/* Allocates room for side records, which only packed and debugged caches have. A slab descriptor
 * gets its room when it first serves such a cache, and keeps it. Replaying the ledger's records in
 * order gives the same layout again. */
#include "daemon/heap/slab/slabs.h"

#include <errno.h>

static uint64_t end_after(const struct slabs *slabs, const struct ledger_side *side)
{
	const struct ledger_run *run = ledger_at(slabs->ledger, LEDGER_RUNS, side->slab);

	return slabs->sides.end +
	       div_round_up((uint64_t)run->lines * SHM_LINE_WORDS * side->record_size,
			    SHM_SIDE_UNIT);
}

static void room_cut(struct slabs *slabs, const struct ledger_side *side)
{
	struct sides *sides = &slabs->sides;

	sides->of_slab[side->slab] = (struct side_room){ (uint32_t)sides->end, side->record_size };
	sides->end = end_after(slabs, side);
	sides->count++;
}

int sides_load(struct slabs *slabs, struct failure *failure)
{
	uint32_t count = ledger_appended(slabs->ledger, LEDGER_SIDES);

	slabs->sides.of_slab = sparse_new(storage_capacity(slabs->storage, SHM_REGION_SLABS),
					  sizeof(struct side_room));
	if (!slabs->sides.of_slab)
		return fail_metadata(failure);
	for (uint32_t index = 0; index < count; index++) {
		struct ledger_side side;

		if (ledger_read(slabs->ledger, LEDGER_SIDES, index, &side) != LEDGER_LIVE ||
		    !side.slab || side.slab >= slabs->runs.count ||
		    end_after(slabs, &side) > storage_capacity(slabs->storage, SHM_REGION_SIDES))
			return fail_record(failure, "side room", index);
		room_cut(slabs, &side);
	}
	return 0;
}

int sides_restore(struct slabs *slabs)
{
	return storage_back(slabs->storage, SHM_REGION_SIDES, slabs->sides.end);
}

int sides_provide(struct slabs *slabs, uint32_t id, uint32_t record_size, struct failure *failure)
{
	struct ledger_side side = { .slab = id, .record_size = record_size };

	if (slabs->sides.of_slab[id].record_size >= record_size)
		return 0;

	int error = storage_back(slabs->storage, SHM_REGION_SIDES, end_after(slabs, &side))
			    ?: ledger_reserve(slabs->ledger, LEDGER_SIDES, slabs->sides.count);

	if (error == -ENOSPC)
		return shortage_fail_table(failure, -ENOMEM,
					   "side records, which debugged and packed objects need,");
	if (error)
		return fail_metadata(failure);
	ledger_commit(slabs->ledger, LEDGER_SIDES, slabs->sides.count, &side, LEDGER_LIVE);
	room_cut(slabs, &side);
	return 0;
}
