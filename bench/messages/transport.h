/* What a transport gives main.c, which is compiled with each so that all can be inlined. There are
 * two processes, each with a lane to the other. Any failure ends the program. */
#pragma once

#include "bench/support/process.h"

#include <err.h>
#include <stdbool.h>

enum {
	LANE_DEPTH = 32,
};

/* In the parent, before the two are forked. */
static void transport_start(size_t size);

/* `side` is 0 or 1. */
static void transport_join(unsigned side);
static void transport_leave(void);

/* A message is made, sent, received and dropped. Those that can, poll while they wait. */
ALWAYS_INLINE void *message_make(size_t size);
ALWAYS_INLINE void message_send(void *message, size_t size);
ALWAYS_INLINE const void *message_receive(size_t size);
ALWAYS_INLINE void message_drop(const void *message);
