/* Finding the source of many addresses at once, from memory where possible and else by readers. */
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

/* They are sorted by frame. From any thread but the event loop's. */
void lookups_run(const struct shm_view *view, struct lookup *lookups, size_t count);
