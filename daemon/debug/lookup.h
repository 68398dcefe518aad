/* Finds the source lines of many addresses at once. It owns a cache of earlier answers, and starts
 * reader processes for the rest. */
#pragma once

#include "daemon/debug/source.h"
#include "shm/view.h"

struct lookup {
	uint64_t frame;	       /* as in a site */
	struct source *source; /* of source_size() bytes, for free(); NULL if unknown */
	uint32_t depth;	       /* the least that it has in any site */
};

static inline uint32_t frame_module(uint64_t frame)
{
	return (uint32_t)(frame >> SHM_FRAME_MODULE_SHIFT);
}

/* A return address may belong to the next line already, so this is the byte before it. */
static inline uint64_t frame_offset(uint64_t frame)
{
	return (frame - 1) & (bit64(SHM_FRAME_MODULE_SHIFT) - 1);
}

/* The lookups must be sorted by frame. This may take 3 s, so the event loop must not call it. */
void lookups_run(const struct shm_view *view, struct lookup *lookups, size_t count);
