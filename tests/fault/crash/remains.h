/* What the reclaim of a killed client leaves in the control file. An audit frees whatever a missing
 * footprint or note has hidden, so these read the file before the test asks for any. */
#pragma once

#include "tests/support/client.h"

enum {
	MAX_REMAINING_MESSAGES = 16,
};

struct remains {
	const struct slubd *slubd;
	const slub_heap *heap; /* a survivor's */
	slub_owner victim;
	slub_channel *const *channels; /* all that the victim may have sent to */
	size_t channel_count;
	bool has_receiver; /* which takes messages meanwhile */
};

/* Kills the victim, which is stopped, and waits for its reclaim. Then no word, freeze or claim
 * names it, exactly its queued messages stay, and each object without an owner has a reader. */
void remains_kill_and_verify(const struct remains *remains, pid_t pid);

/* Returns the holder in the word that `ref` names, even if the ref is stale. */
uint32_t remains_holder(const slub_heap *heap, slub_ref ref);

/* Leaves an object as a sender does that is killed just before it fills the slot. */
void remains_leave_unsent(slub_channel *channel, slub_ref ref);

/* Leaves a message as a claimer does that is killed as its acknowledgement begins to free it. */
void remains_leave_freeing(slub_heap *heap, slub_ref ref);

/* Leaves the map's only key as a writer does that is killed just after it has committed a put. */
void remains_leave_committed(slub_map *map, const char *key, void *object);
