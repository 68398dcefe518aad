/* The sweep's pass over the rings, before its walk. It gives each channel the objects that it has
 * queued (shm/ring.h), clears broadcast ones of suspicion (shm/hold.h), and counts them. */
#pragma once

#include "shm/layout.h"

#include <stdbool.h>

struct heap;

struct queue_tally {
	uint32_t serial; /* of the channel that was counted */
	bool ended;
	uint64_t sent; /* since it was created */
	uint64_t depth;
	uint64_t bytes;	 /* the sum of the lengths */
	uint64_t memory; /* what the objects take in their slabs */
};

struct queue_survey {
	uint64_t destroyed[SHM_MAX_CHANNELS / 64]; /* whose objects the walk frees */
	uint64_t deserted[SHM_MAX_CHANNELS / 64];  /* of those, the ones that nobody has open */
	struct queue_tally tallies[SHM_MAX_CHANNELS];
};

void queues_survey(const struct heap *heap, struct queue_survey *survey);

static inline bool queue_is_destroyed(const struct queue_survey *survey, uint32_t index)
{
	return index < SHM_MAX_CHANNELS && survey->destroyed[index / 64] & bit64(index);
}
