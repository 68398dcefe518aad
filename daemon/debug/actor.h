/* Who did something to an object, as people read it. */
#pragma once

#include "daemon/debug/symbols.h"

struct heap;

struct actor {
	struct shm_track track;
	char command[SHM_COMMAND_SIZE]; /* any bytes; empty if unknown */
};

/* On the event loop, and soon: without a call stack, only a client's record has its command. */
struct actor actor_of(const struct heap *heap, struct shm_track track);

static inline bool actor_is_known(const struct actor *actor)
{
	return actor->track.who || actor->track.time;
}

/* As in "worker (pid 12, thread 14)". */
void actor_write(FILE *out, const struct actor *actor);
/* In UTC, as in 2026-01-31T23:59:59.123456Z. */
void actor_write_time(FILE *out, const struct actor *actor);
/* {daemon, command, pid, thread, time, stack}; NULL without memory. */
struct json_object *actor_json(const struct actor *actor, const struct stack *stack);
