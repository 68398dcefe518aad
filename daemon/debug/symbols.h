/* Turns the call sites and tracks that clients record (shm/debug.h) into the stacks and actors of
 * the reports' messages. A report asks for stacks while it builds its messages, and all of them are
 * resolved together afterwards, since that is slow and much cheaper in bulk. */
#pragma once

#include "proto/model.h"
#include "shm/debug-layout.h"

struct heap;
struct slab_catalog;

/* The stacks that one model's messages are waiting for. The caller fills in the first two members,
 * and zeroes the rest. */
struct stacks {
	const struct slab_catalog *catalog;
	struct model *model;
	bool callers_only; /* each stack gets only its innermost frame */
	struct stack_request **requests;
	size_t n_requests;
};

/* Asks for the stack of `site`, which may be any number, to be stored in a repeated field. */
void stacks_request(struct stacks *stacks, uint32_t site, Slubd__Frame ***frames, size_t *count);

/* Fills in every stack that was asked for. It reads files for up to 3 s, so the event loop must not
 * call it. The heap must outlive the call. */
void stacks_resolve(struct stacks *stacks);

/* Who did something to an object. */
struct actor {
	struct shm_track track;
	char command[SHM_COMMAND_SIZE]; /* any bytes; empty if unknown */
};

/* Call this on the event loop, soon after the action. If no stack was recorded, only the client's
 * record has the command, and that record goes when the client does. */
struct actor actor_of(const struct heap *heap, struct shm_track track);

/* Also asks for the actor's stack. Returns NULL if nothing is known of the actor. */
Slubd__Actor *actor_message(struct stacks *stacks, const struct actor *actor);
