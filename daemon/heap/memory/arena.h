/* Tracks which pages of each arena are in slabs, and which blocks are backed. A block is 2 MiB, or
 * one hugetlb page.
 *
 * Pages are handed out only from blocks that are ready. A block is never ready while it has a task
 * outstanding, so punching a hole cannot wipe a slab. This also holds across a restart, because the
 * kernel ends a dead daemon's tasks before it drops that daemon's lock on the files. */
#pragma once

#include "base/failure.h"
#include "daemon/heap/memory/backing.h"
#include "daemon/heap/memory/hugetlb.h"
#include "daemon/heap/memory/placement.h"
#include "daemon/heap/store/ledger.h"

struct arena {
	struct arenas *set;
	uint32_t index;
	uint32_t node;
	enum page_kind page_kind;
	uint64_t page_size;  /* of that kind */
	bool lacks_hugetlb;  /* the settings ask for hugetlb pages, or larger ones than it has */
	bool unbound;	     /* mbind() failed */
	bool cannot_release; /* the last hole could not be punched */
	int fd;
	char *base;
	struct buddy buddy;
	struct placement placement;
	struct block *blocks;
	uint32_t block_end;	 /* no block from here on has ever been backed */
	uint32_t release_cursor; /* the current release has yet to examine the blocks below it */
	uint32_t ready_from;	 /* a range of blocks that are known to be ready */
	uint32_t ready_to;
	uint32_t backed_blocks; /* these three count units of 2 MiB, whatever the block size */
	uint32_t huge_blocks;
	uint32_t most_backed_blocks;
	uint32_t tasks_out;
};

struct block_task {
	struct backing_task task;
	struct arena *arena; /* NULL while this is unused */
	uint32_t block;
};

struct arenas {
	uint32_t count;
	struct arena all[SHM_MAX_ARENAS];
	struct backing *backing;
	struct block_task tasks[BACKING_MAX_TASKS];
	uint32_t tasks_out;
	struct event *release_timer;
	int64_t release_delay;
	bool in_files;		/* under --backing-dir */
	bool wanted;		/* a job waits for blocks, so idle ones are kept */
	int64_t release_before; /* blocks idle since before this time are released now */
	bool release_kept;	/* the release includes hugetlb and --backing-dir blocks */
	bool release_unused;	/* it includes --backing-dir blocks that no slab has used */
	uint64_t released_bytes;
	/* This is called when a task ends. `failed` is the arena that got no pages, or NULL. */
	void (*progressed)(void *context, struct arena *failed);
	void *context;
	/* Returns 0 if `bytes` more may be backed, and charges them if `takes` is set. */
	int (*admit)(void *admission, uint64_t bytes, bool takes);
	void *admission;
};

/* The caller must have filled in the fields that describe the set and each arena, up to `base`. */
int arenas_init(struct arenas *arenas, struct event_base *events);
void arenas_deinit(struct arenas *arenas);

/* Returns how many of a heap's `pages` belong to arena `index` of `count`. */
static inline uint32_t arena_share(uint64_t pages, uint32_t index, uint32_t count)
{
	return (uint32_t)(pages / count + (index < pages % count));
}

/* Sets `page_kind` and `page_size`, for an arena that is not hugetlb. */
void arena_use_ordinary_pages(struct arena *arena, bool transparent);
/* Allocates the bookkeeping for `pages` pages, so that a later buddy_extend() cannot fail. */
int arena_prepare(struct arena *arena, uint32_t pages);
/* Reserves the hugetlb pages for a heap of `pages`. Every node is checked first, since a
 * reservation cannot be taken back. */
int arenas_reserve(const struct arenas *arenas, uint64_t pages, struct failure *failure);
/* Sets the NUMA policy and the huge page advice of the arena's mapping. */
void arena_advise(struct arena *arena, uint64_t span);
/* Backs the first block synchronously, and corrects `page_kind` if the kernel has no huge pages. */
int arena_probe(struct arena *arena);

enum arena_search {
	ARENA_BEST,   /* where the extent leaves the longest runs free */
	ARENA_LOWEST, /* where it needs the least memory */
	ARENA_BACKED, /* only in blocks that are backed already */
};

/* Finds `count` contiguous free pages that are backed. Returns -EAGAIN while blocks are being
 * backed or released, -ENOMEM if the arena has no such extent, and -SHORT_OF_MEMORY or
 * -SHORT_OF_SPACE if it has one that may not be backed. */
int arena_find(struct arena *arena, uint32_t count, uint32_t align, enum arena_search search,
	       uint32_t *page);
/* Does the same for the free pages from `page` on, and for no others. */
int arena_back(struct arena *arena, uint32_t page, uint32_t count);
/* Allocates pages that are free. Their blocks then count as backed, since every slab is backed. */
void arena_take(struct arena *arena, uint32_t page, uint32_t count);
void arena_give(struct arena *arena, uint32_t page, uint32_t count);
/* Backs the blocks after `page` that a growing heap will want next. */
void arena_read_ahead(struct arena *arena, uint32_t page);
/* Finds the idle blocks that still hold pages after a restart. */
void arena_find_leftovers(struct arena *arena);

/* Starts to release every idle block. Hugetlb and --backing-dir blocks need `kept_too`. */
void arenas_release_now(struct arenas *arenas, bool kept_too);
/* Under --backing-dir, starts to release the idle blocks that no slab has used. */
void arenas_release_unused(struct arenas *arenas);
bool arenas_releasing(const struct arenas *arenas);
/* Releases one idle block synchronously, or returns false. It skips hugetlb arenas. */
bool arenas_release_one(struct arenas *arenas);

uint64_t arenas_free_bytes(const struct arenas *arenas);
/* The total leaves out hugetlb pages. */
uint64_t arenas_backed_bytes(const struct arenas *arenas);
