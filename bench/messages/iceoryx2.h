/* iceoryx2, through the Rust library in iceoryx2/. That is loaded when the program runs, so that
 * the build needs no cargo. A call through these pointers costs what one through the GOT does. */
#pragma once

#include "bench/messages/transport.h"
#include "bench/support/scratch.h"

#include <dlfcn.h>
#include <stdio.h>

static struct {
	void *(*join)(const char *directory, const char *prefix, unsigned side, size_t size,
		      size_t depth);
	void (*leave)(void *side);
	void *(*make)(void *side, size_t size);
	void (*send)(void *side);
	const void *(*receive)(void *side);
	void (*drop)(void *side);
} iceoryx2;

static const char *directory;
static char prefix[32];
static size_t largest_size;
static void *own_side;

static void *symbol_load(const char *name)
{
	void *library = dlopen(ICEORYX2_LIBRARY, RTLD_NOW);
	void *symbol = library ? dlsym(library, name) : NULL;

	if (!symbol)
		errx(EXIT_FAILURE, "%s; bench/messages/run builds that library", dlerror());
	return symbol;
}

static void transport_start(size_t size)
{
	char segments[64];

	iceoryx2.join = symbol_load("side_join");
	iceoryx2.leave = symbol_load("side_leave");
	iceoryx2.make = symbol_load("side_make");
	iceoryx2.send = symbol_load("side_send");
	iceoryx2.receive = symbol_load("side_receive");
	iceoryx2.drop = symbol_load("side_drop");
	largest_size = size;
	directory = scratch_new(NULL);
	snprintf(prefix, sizeof(prefix), "slubd-bench-%d-", getpid());
	/* One segment outlives the last node, and all of them outlive a kill. */
	snprintf(segments, sizeof(segments), "/dev/shm/%s*", prefix);
	scratch_adopt(segments);
}

static void transport_join(unsigned side)
{
	own_side = iceoryx2.join(directory, prefix, side, largest_size, LANE_DEPTH);
}

static void transport_leave(void)
{
	iceoryx2.leave(own_side);
}

ALWAYS_INLINE void *message_make(size_t size)
{
	return iceoryx2.make(own_side, size);
}

ALWAYS_INLINE void message_send(void *message, size_t size)
{
	(void)message, (void)size;
	iceoryx2.send(own_side);
}

ALWAYS_INLINE const void *message_receive(size_t size)
{
	(void)size;
	return iceoryx2.receive(own_side);
}

ALWAYS_INLINE void message_drop(const void *message)
{
	(void)message;
	iceoryx2.drop(own_side);
}
