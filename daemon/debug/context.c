#include "daemon/debug/context.h"

#include "daemon/heap/listing/place.h"

struct listed_holder fault_owner(const struct heap *heap, const struct shm_fault *fault)
{
	if (word_is_queued(fault->word))
		return holder_describe(heap_registry(heap), fault->word);
	if (word_names_client(fault->word)) {
		struct listed_holder owner =
			client_recall(heap_registry(heap), word_id(fault->word));

		if ((uint32_t)owner.pid != track_pid(fault->finder))
			return owner;
	}
	return (struct listed_holder){ .kind = LISTED_UNKNOWN };
}

/* The object may be changing between its two patterns. One that was never used has neither. */
static bool red_zone_is_broken(const struct guarded *guarded, int64_t at)
{
	if (!guarded->left || !load_relaxed(&guarded->side->allocated.time))
		return false;

	uint8_t byte = load_relaxed((uint8_t *)guarded->view->base + guarded->object.offset + at);

	return byte != RED_ZONE_LIVE && byte != RED_ZONE_FREE;
}

struct origin fault_origin(const struct heap *heap, const struct shm_fault *fault)
{
	struct origin origin = { 0 };
	struct place place;
	uint32_t number;

	if (!place_of_word(heap_registry(heap), fault->index, &place, &number))
		return origin;

	struct guarded later = place_object(heap_registry(heap), &place, number);

	if (later.serial != fault->serial || later.object.offset != fault->offset)
		return origin;
	while (number-- && red_zone_is_broken(&later, -(int64_t)later.left)) {
		struct guarded earlier = place_object(heap_registry(heap), &place, number);

		if (!red_zone_is_broken(&earlier, (int64_t)earlier.end - 1))
			break;
		origin = (struct origin){ earlier.object.offset + SHM_OFFSET_BIAS,
					  earlier.side->allocated };
		later = earlier;
	}
	return origin;
}
