/* The arenas: which pages of each are in slabs, and which blocks are backed. A block is 2 MiB, or
 * one hugetlb page.
 *
 * Pages are handed out only from blocks that are ready. A block is never ready while a task is
 * out for it, so a hole that is being punched cannot wipe a slab. The kernel ends a dead daemon's
 * tasks before it drops the daemon's lock on the files, so that holds across a restart too. */
#pragma once

#include "base/failure.h"
#include "daemon/heap/memory/backing.h"
#include "daemon/heap/memory/buddy.h"
#include "daemon/heap/memory/hugetlb.h"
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
	struct block *blocks;
	uint32_t block_end;	 /* no block from here on has ever been backed */
	uint32_t release_cursor; /* the blocks below it are still to be looked at */
	uint32_t ready_from;	 /* a range of blocks that are known to be ready */
	uint32_t ready_to;
	uint32_t backed_blocks; /* these two count 2 MiB, whatever the size of a block */
	uint32_t huge_blocks;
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
	bool wanted;		/* someone waits for blocks, so none is released */
	int64_t release_before; /* blocks idle since before this go back now */
	bool release_kept;	/* and so do those that are normally kept */
	bool release_unused;	/* or of those, the ones in files that no slab has used */
	uint64_t released_bytes;
	/* Called when a task has ended. `failed` is the arena that got no pages, or NULL. */
	void (*progressed)(void *context, struct arena *failed);
	void *context;
	/* Asks whether that many more bytes may be backed. `takes` says that they will be. */
	int (*admit)(void *admission, uint64_t bytes, bool takes);
	void *admission;
};

/* The caller has set the fields that describe the set and each arena, up to `base`. */
int arenas_init(struct arenas *arenas, struct event_base *events);
void arenas_deinit(struct arenas *arenas);

/* The pages that arena `index` has of a heap of `pages`. */
static inline uint32_t arena_share(uint64_t pages, uint32_t index, uint32_t count)
{
	return (uint32_t)(pages / count + (index < pages % count));
}

/* Sets `page_kind` and `page_size`, for an arena that is not hugetlb. */
void arena_use_ordinary_pages(struct arena *arena, bool transparent);
/* Makes room to extend its buddy allocator to `pages`. */
int arena_prepare(struct arena *arena, uint32_t pages);
/* The hugetlb pages that it takes to extend it to `pages`; none for another kind of arena. */
struct hugetlb_need arena_need_to_grow(const struct arena *arena, uint32_t pages);
int arena_reserve(const struct arena *arena, const struct hugetlb_need *need,
		  struct failure *failure);
/* Asks for pages on the arena's node, and of its kind. */
void arena_advise(struct arena *arena, uint64_t span);
/* Backs the first block at once, and corrects `page_kind` by what the kernel gave. */
int arena_probe(struct arena *arena);

/* Finds `count` free pages that are backed. Returns -EAGAIN after starting to back some, or
 * -ENOMEM if the arena has no such extent. Where it has one that may not be backed, returns
 * -SHORT_OF_MEMORY or -SHORT_OF_SPACE. An arena that is `starved` backs no more. */
int arena_find(struct arena *arena, uint32_t count, uint32_t align, bool starved, uint32_t *page);
/* The pages must be free. They count as backed, since a slab's are. */
void arena_take(struct arena *arena, uint32_t page, uint32_t count);
void arena_give(struct arena *arena, uint32_t page, uint32_t count);
/* Backs the blocks after `page` that a growing heap will want next. */
void arena_read_ahead(struct arena *arena, uint32_t page);
/* After a restart: notes the idle blocks that still hold pages. */
void arena_find_leftovers(struct arena *arena);

/* Gives back every idle block now; with `kept_too` also hugetlb and --backing-dir ones. */
void arenas_release_now(struct arenas *arenas, bool kept_too);
/* Under --backing-dir, gives back the idle blocks that no slab has used. */
void arenas_release_unused(struct arenas *arenas);
bool arenas_releasing(const struct arenas *arenas);
/* Gives back one idle block before it returns, or returns false. Not for hugetlb pages. */
bool arenas_release_one(struct arenas *arenas);

uint64_t arenas_free_bytes(const struct arenas *arenas);
/* Leaves out hugetlb pages. */
uint64_t arenas_backed_bytes(const struct arenas *arenas);
