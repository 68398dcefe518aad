#include "daemon/heap/state.h"

#include <errno.h>

static uint64_t rooms_bytes(const struct heap *heap)
{
	return heap->constants->format.regions[SHM_REGION_SLABS].count * sizeof(struct side_room);
}

static uint64_t end_after(const struct heap *heap, const struct ledger_side *side)
{
	const struct ledger_run *run = ledger_at(&heap->ledger, LEDGER_RUNS, side->slab);

	return heap->sides.end +
	       div_round_up((uint64_t)run->lines * SHM_LINE_WORDS * side->record_size,
			    SHM_SIDE_UNIT);
}

static void room_cut(struct heap *heap, const struct ledger_side *side)
{
	struct sides *sides = &heap->sides;

	sides->of_slab[side->slab] = (struct side_room){ (uint32_t)sides->end, side->record_size };
	sides->end = end_after(heap, side);
	sides->count++;
}

int sides_load(struct heap *heap, struct failure *failure)
{
	uint32_t count = ledger_get(&heap->ledger, LEDGER_SIDES);

	heap->sides.of_slab = sparse_new(rooms_bytes(heap));
	if (!heap->sides.of_slab)
		return fail_metadata(failure);
	for (uint32_t index = 0; index < count; index++) {
		struct ledger_side side;
		enum ledger_state state = ledger_read(&heap->ledger, LEDGER_SIDES, index, &side);

		if (state == LEDGER_UNUSED && index + 1 == count)
			break;
		if (state != LEDGER_LIVE || !side.slab || side.slab >= heap->runs.count ||
		    end_after(heap, &side) > heap->regions[SHM_REGION_SIDES].region.count)
			return fail_record(failure, "side room", index);
		room_cut(heap, &side);
	}
	return 0;
}

int sides_restore(struct heap *heap)
{
	return metadata_table_reach(&heap->regions[SHM_REGION_SIDES], heap->sides.end);
}

void sides_deinit(struct heap *heap)
{
	if (heap->sides.of_slab)
		sparse_free(heap->sides.of_slab, rooms_bytes(heap));
}

int sides_provide(struct heap *heap, uint32_t id, uint32_t record_size, struct failure *failure)
{
	struct ledger_side side = { .slab = id, .record_size = record_size };

	if (heap->sides.of_slab[id].record_size >= record_size)
		return 0;

	int error = metadata_table_reach(&heap->regions[SHM_REGION_SIDES], end_after(heap, &side))
			    ?: ledger_reserve(&heap->ledger, LEDGER_SIDES, heap->sides.count);

	if (error == -ENOSPC)
		return shortage_fail_table(failure, -ENOMEM,
					   "side records, which debugged and packed objects need,");
	if (error)
		return fail_metadata(failure);
	ledger_commit(&heap->ledger, LEDGER_SIDES, heap->sides.count, &side, LEDGER_LIVE);
	room_cut(heap, &side);
	return 0;
}
