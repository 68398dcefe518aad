#include "daemon/heap/memory/arena.h"

#include "base/clock.h"
#include "daemon/util/cgroup.h"
#include "daemon/util/log.h"
#include "daemon/util/shortage.h"
#include "daemon/util/thread.h"
#include "daemon/util/topology.h"
#include "shm/layout.h"

#include <errno.h>
#include <event2/event.h>
#include <linux/mempolicy.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>

enum {
	MAX_READ_AHEAD = 8,
	MAX_RELEASES = BACKING_MAX_TASKS / 2, /* so that growth always finds a task */
};

#define SHORTEST_RELEASE_PERIOD (20 * MILLISECOND)

struct block {
	int64_t idle_since;
	uint32_t used_pages;
	bool ready; /* all its pages are backed */
	bool held;  /* some of its pages may be backed */
	bool huge;
	bool busy;
	bool granted; /* it has had a slab since it was backed, so someone may be reading it */
};

static uint32_t block_size(const struct arena *arena)
{
	return arena->page_kind == PAGES_HUGETLB ? (uint32_t)arena->page_size : SHM_BLOCK_SIZE;
}

static uint32_t block_pages(const struct arena *arena)
{
	return block_size(arena) >> SHM_PAGE_SHIFT;
}

static uint32_t arena_blocks(const struct arena *arena)
{
	return (uint32_t)div_round_up(arena->buddy.pages, block_pages(arena));
}

static uint64_t arena_file_bytes(const struct arena *arena)
{
	struct stat status;

	return fstat(arena->fd, &status) == 0 ? (uint64_t)status.st_blocks * S_BLKSIZE : 0;
}

/* hugetlbfs reports how many pages a file has, but not which. After a restart every idle block
 * therefore counts as `held`, and the totals come from fstat(). */
static void arena_recount(struct arena *arena)
{
	if (arena->page_kind != PAGES_HUGETLB)
		return;

	uint32_t blocks = (uint32_t)(arena_file_bytes(arena) / SHM_BLOCK_SIZE);

	if (blocks < arena->backed_blocks)
		arena->set->released_bytes +=
			(uint64_t)(arena->backed_blocks - blocks) * SHM_BLOCK_SIZE;
	arena->backed_blocks = blocks;
	arena->huge_blocks = blocks;
}

static void block_note(struct arena *arena, uint32_t index, bool held, bool huge)
{
	struct block *block = &arena->blocks[index];

	if (arena->page_kind != PAGES_HUGETLB) {
		arena->backed_blocks += (uint32_t)held - block->held;
		arena->huge_blocks += (uint32_t)huge - block->huge;
		arena->set->released_bytes += block->held && !held ? SHM_BLOCK_SIZE : 0;
	}
	arena->block_end = MAX(arena->block_end, index + 1);
	block->held = held;
	block->huge = huge;
	block->granted &= held;
}

static bool arena_keeps_pages(const struct arena *arena)
{
	return arena->page_kind == PAGES_HUGETLB || arena->set->in_files;
}

static void release_arm(struct arenas *arenas)
{
	if (!evtimer_pending(arenas->release_timer, NULL))
		timer_set(arenas->release_timer,
			  MAX(arenas->release_delay / 4, SHORTEST_RELEASE_PERIOD));
}

static void block_set_idle(struct arena *arena, uint32_t index)
{
	arena->blocks[index].idle_since = clock_now();
	if (!arena_keeps_pages(arena))
		release_arm(arena->set);
}

static void task_add(struct backing_task *task, uint32_t length, int advice)
{
	task->steps[task->step_count++] =
		(struct backing_step){ .length = length, .advice = advice };
}

/* MADV_COLLAPSE needs one page to exist. It then fills the rest of the huge page without
 * copying. */
static void task_plan_backing(struct backing_task *task, const struct arena *arena, uint32_t index)
{
	*task = (struct backing_task){
		.address = arena->base + (size_t)index * block_size(arena),
		.runs_on_node = arena->unbound,
		.node = arena->node,
	};
	if (arena->page_kind == PAGES_TRANSPARENT) {
		task_add(task, SHM_PAGE_SIZE, MADV_POPULATE_WRITE);
		task_add(task, SHM_BLOCK_SIZE, MADV_COLLAPSE);
	}
	task_add(task, block_size(arena), MADV_POPULATE_WRITE);
}

static int block_finish_backing(struct arena *arena, uint32_t index,
				const struct backing_task *task)
{
	int error = task->steps[task->step_count - 1].result;
	bool huge = arena->page_kind == PAGES_TRANSPARENT
			    ? !task->steps[1].result
			    : arena->page_kind == PAGES_HUGETLB && !error;

	block_note(arena, index, !error || arena->page_kind != PAGES_HUGETLB, huge);
	arena_recount(arena);
	arena->blocks[index].ready = !error;
	block_set_idle(arena, index);
	return error;
}

static bool arenas_release_more(struct arenas *arenas);

static void task_done(void *context)
{
	struct block_task *owner = context;
	const struct backing_task *task = &owner->task;
	struct arena *arena = owner->arena;
	struct arenas *arenas = arena->set;
	int error = 0;

	owner->arena = NULL;
	arena->blocks[owner->block].busy = false;
	arena->tasks_out--;
	arenas->tasks_out--;
	if (task->steps[0].advice != MADV_REMOVE) {
		error = block_finish_backing(arena, owner->block, task);
	} else if (!task->steps[0].result) {
		arena->cannot_release = false;
		block_note(arena, owner->block, false, false);
		arena_recount(arena);
	} else {
		arena->cannot_release = true;
		block_set_idle(arena, owner->block);
	}
	if (arenas->release_before)
		arenas_release_more(arenas);
	arenas->progressed(arenas->context, error ? arena : NULL);
}

/* Starts to back or to release a block. Returns false if too many tasks are outstanding. */
static bool block_start(struct arena *arena, uint32_t index, bool release)
{
	struct arenas *arenas = arena->set;
	struct block_task *owner = arenas->tasks;

	if (arenas->tasks_out >= (release ? MAX_RELEASES : BACKING_MAX_TASKS))
		return false;
	while (owner->arena)
		owner++;
	task_plan_backing(&owner->task, arena, index);
	if (release) {
		arena->ready_to = 0;
		owner->task.step_count = 0;
		task_add(&owner->task, block_size(arena), MADV_REMOVE);
	}
	owner->task.done = task_done;
	owner->arena = arena;
	owner->block = index;
	arena->blocks[index].ready = false;
	arena->blocks[index].busy = true;
	arena->tasks_out++;
	arenas->tasks_out++;
	backing_submit(arenas->backing, &owner->task);
	return true;
}

static bool block_is_idle(const struct block *block)
{
	return block->held && !block->used_pages && !block->busy;
}

/* Continues to release idle blocks, highest first. Returns whether some are left for a later
 * try. */
static bool arenas_release_more(struct arenas *arenas)
{
	bool later = false;

	for (struct arena *arena = arenas->all; arena < arenas->all + arenas->count; arena++) {
		bool only_unused = arena_keeps_pages(arena) && !arenas->release_kept;

		if (only_unused && !(arenas->in_files && arenas->release_unused))
			continue;
		for (; arena->release_cursor; arena->release_cursor--) {
			uint32_t index = arena->release_cursor - 1;
			const struct block *block = &arena->blocks[index];

			if (!block_is_idle(block) || (only_unused && block->granted))
				continue;
			if ((arenas->wanted && !only_unused) ||
			    block->idle_since > arenas->release_before)
				later |= !arena_keeps_pages(arena);
			else if (!block_start(arena, index, true))
				return true;
		}
	}
	arenas->release_before = 0;
	arenas->release_kept = false;
	arenas->release_unused = false;
	return later;
}

static void release_start(struct arenas *arenas, int64_t before)
{
	arenas->release_before = MAX(MAX(arenas->release_before, before), 1);
	for (uint32_t index = 0; index < arenas->count; index++)
		arenas->all[index].release_cursor = arenas->all[index].block_end;
	if (arenas_release_more(arenas))
		release_arm(arenas);
}

static void release_tick(int fd, short what, void *context)
{
	struct arenas *arenas = context;

	(void)fd, (void)what;
	release_start(arenas, clock_now() - arenas->release_delay);
}

void arenas_release_now(struct arenas *arenas, bool kept_too)
{
	arenas->release_kept |= kept_too;
	release_start(arenas, clock_now());
}

void arenas_release_unused(struct arenas *arenas)
{
	arenas->release_unused = true;
	if (arenas->in_files)
		release_start(arenas, clock_now());
}

bool arenas_releasing(const struct arenas *arenas)
{
	for (size_t at = 0; at < ARRAY_SIZE(arenas->tasks); at++)
		if (arenas->tasks[at].arena &&
		    arenas->tasks[at].task.steps[0].advice == MADV_REMOVE)
			return true;
	return arenas->release_before;
}

static bool block_release_at_once(struct arena *arena, uint32_t index)
{
	if (madvise(arena->base + (size_t)index * SHM_BLOCK_SIZE, SHM_BLOCK_SIZE, MADV_REMOVE) < 0)
		return false;
	arena->ready_to = 0;
	arena->blocks[index].ready = false;
	block_note(arena, index, false, false);
	return true;
}

static bool idle_block_release(struct arenas *arenas, bool granted)
{
	for (struct arena *arena = arenas->all; arena < arenas->all + arenas->count; arena++)
		for (uint32_t index = arena->block_end;
		     arena->page_kind != PAGES_HUGETLB && index--;)
			if (block_is_idle(&arena->blocks[index]) &&
			    arena->blocks[index].granted == granted)
				return block_release_at_once(arena, index);
	return false;
}

/* Blocks that no slab has used go first, since nobody can be reading them. */
bool arenas_release_one(struct arenas *arenas)
{
	return idle_block_release(arenas, false) || idle_block_release(arenas, true);
}

uint64_t arenas_free_bytes(const struct arenas *arenas)
{
	uint64_t pages = 0;

	for (uint32_t index = 0; index < arenas->count; index++)
		pages += arenas->all[index].buddy.free_pages;
	return pages << SHM_PAGE_SHIFT;
}

uint64_t arenas_backed_bytes(const struct arenas *arenas)
{
	uint64_t blocks = 0;

	for (const struct arena *arena = arenas->all; arena < arenas->all + arenas->count; arena++)
		blocks += arena->page_kind == PAGES_HUGETLB ? 0 : arena->backed_blocks;
	return blocks * SHM_BLOCK_SIZE;
}

int arenas_init(struct arenas *arenas, struct event_base *events)
{
	bool needs_thread = false;

	for (uint32_t index = 0; index < arenas->count; index++)
		needs_thread |= arenas->all[index].unbound;
	arenas->release_timer = evtimer_new(events, release_tick, arenas);
	return arenas->release_timer ? backing_new(&arenas->backing, events, needs_thread)
				     : -ENOMEM;
}

void arenas_deinit(struct arenas *arenas)
{
	backing_free(arenas->backing);
	timer_free(arenas->release_timer);
	for (uint32_t index = 0; index < arenas->count; index++) {
		buddy_deinit(&arenas->all[index].buddy);
		free(arenas->all[index].blocks);
	}
}

/* With kernel pages of 16 or 64 KiB, a transparent huge page is far larger than a block. */
static bool transparent_pages_are_blocks(void)
{
	uint64_t size = kernel_number("/sys/kernel/mm/transparent_hugepage", "hpage_pmd_size");

	return size != KERNEL_NO_NUMBER ? size == SHM_BLOCK_SIZE
					: sysconf(_SC_PAGESIZE) == SHM_PAGE_SIZE;
}

void arena_use_ordinary_pages(struct arena *arena, bool transparent)
{
	transparent = transparent && transparent_pages_are_blocks();
	arena->page_kind = transparent ? PAGES_TRANSPARENT : PAGES_SMALL;
	arena->page_size = transparent ? SHM_BLOCK_SIZE : (uint64_t)sysconf(_SC_PAGESIZE);
}

int arena_prepare(struct arena *arena, uint32_t pages)
{
	size_t before = arena_blocks(arena);
	size_t after = MAX(div_round_up(pages, block_pages(arena)), before);
	struct block *blocks = reallocarray(arena->blocks, after, sizeof(*blocks));

	if (!blocks)
		return -ENOMEM;
	memset(blocks + before, 0, (after - before) * sizeof(*blocks));
	arena->blocks = blocks;
	return buddy_prepare(&arena->buddy, pages);
}

static struct hugetlb_need arena_need_to_grow(const struct arena *arena, uint32_t pages)
{
	uint64_t blocks = div_round_up(pages, block_pages(arena));

	if (arena->page_kind != PAGES_HUGETLB)
		return (struct hugetlb_need){ 0 };
	return (struct hugetlb_need){
		.node = arena->node,
		.page_size = arena->page_size,
		.unbacked = blocks - MIN(blocks, arena_file_bytes(arena) / arena->page_size),
		.unreserved = blocks - arena_blocks(arena),
	};
}

int arenas_reserve(const struct arenas *arenas, uint64_t pages, struct failure *failure)
{
	struct hugetlb_need needs[SHM_MAX_ARENAS];
	bool grows = false;

	for (uint32_t index = 0; index < arenas->count; index++) {
		needs[index] = arena_need_to_grow(&arenas->all[index],
						  arena_share(pages, index, arenas->count));
		grows |= needs[index].unreserved != 0;
	}

	int error = grows ? hugetlb_check(needs, arenas->count, failure) : 0;

	for (uint32_t index = 0; !error && index < arenas->count; index++)
		error = hugetlb_reserve(arenas->all[index].fd, &needs[index],
					arena_blocks(&arenas->all[index]), failure);
	return error;
}

void arena_advise(struct arena *arena, uint64_t span)
{
	/* Binding ordinary pages to a node that has run out would wake the OOM killer. */
	int policy = arena->page_kind == PAGES_HUGETLB ? MPOL_BIND : MPOL_PREFERRED;

	arena->unbound =
		arena->set->count > 1 && topology_bind(arena->base, span, policy, arena->node) < 0;
	if (arena->unbound)
		log_warning("cannot bind pages to node %u (mbind: %m); they lie there only if "
			    "slubd may use its CPUs and its memory",
			    arena->node);
	if (arena->page_kind != PAGES_HUGETLB)
		madvise(arena->base, span,
			arena->page_kind == PAGES_SMALL ? MADV_NOHUGEPAGE : MADV_HUGEPAGE);
}

int arena_probe(struct arena *arena)
{
	struct backing_task task;

	task_plan_backing(&task, arena, 0);
	backing_run(&task);

	int error = block_finish_backing(arena, 0, &task);

	/* Only EINVAL rules out huge pages. Other failures may be temporary. */
	if (arena->page_kind == PAGES_TRANSPARENT && task.steps[1].result == -EINVAL)
		arena_use_ordinary_pages(arena, false);
	return error;
}

/* Returns the first block of the extent that is not ready, or BUDDY_NONE. */
static uint32_t extent_first_unready(struct arena *arena, uint32_t page, uint32_t count)
{
	uint32_t first = page / block_pages(arena);
	uint32_t last = (page + count - 1) / block_pages(arena);
	uint32_t index = first;

	/* A large extent is checked again after each block is backed, so the search resumes where
	 * the last one stopped. */
	if (first >= arena->ready_from && first < arena->ready_to)
		index = arena->ready_to;
	while (index <= last && arena->blocks[index].ready)
		index++;
	if (index > last)
		return BUDDY_NONE;
	arena->ready_from = first;
	arena->ready_to = index;
	return index;
}

/* A leftover is a block that an earlier daemon backed, and that this one has not populated yet. */
static bool block_is_leftover(const struct block *block)
{
	return block->granted && !block->ready && !block->busy;
}

/* Starts to back as many of the blocks as there are free tasks. Returns 0 or a negated shortage. */
static int blocks_back(struct arena *arena, uint32_t first, uint32_t end)
{
	struct arenas *arenas = arena->set;

	for (uint32_t index = first; index < end && arenas->tasks_out < BACKING_MAX_TASKS;
	     index++) {
		const struct block *block = &arena->blocks[index];

		if (block->ready || block->busy)
			continue;

		int error = arena->page_kind == PAGES_HUGETLB || block_is_leftover(block)
				    ? 0
				    : arenas->admit(arenas->admission, SHM_BLOCK_SIZE, true);

		if (error)
			return error;
		block_start(arena, index, false);
	}
	return 0;
}

/* Refuses an extent before any of it is backed, if it would not fit even after all free pages were
 * released. */
static int extent_admit(const struct arena *arena, uint32_t count)
{
	const struct arenas *arenas = arena->set;
	uint64_t have = arenas_backed_bytes(arenas) + (uint64_t)arenas->tasks_out * SHM_BLOCK_SIZE;
	uint64_t need = (uint64_t)count << SHM_PAGE_SHIFT;

	if (arena->page_kind == PAGES_HUGETLB || count <= SHM_BLOCK_PAGES)
		return 0;
	for (const struct arena *each = arenas->all; each < arenas->all + arenas->count; each++)
		if (each->page_kind != PAGES_HUGETLB)
			need += (uint64_t)(each->buddy.pages - each->buddy.free_pages)
				<< SHM_PAGE_SHIFT;
	return need > have ? arenas->admit(arenas->admission, need - have, false) : 0;
}

/* Finds an extent that needs no more memory. Returns as arena_find() does. */
static int extent_find_backed(struct arena *arena, uint32_t count, uint32_t align, bool starved,
			      uint32_t *page)
{
	for (uint32_t from = 0; from < arena->block_end;) {
		*page = buddy_find_run(&arena->buddy, count, align, from * block_pages(arena));
		if (*page == BUDDY_NONE)
			break;

		uint32_t unready = extent_first_unready(arena, *page, count);

		if (unready == BUDDY_NONE)
			return 0;
		if (!starved && block_is_leftover(&arena->blocks[unready])) {
			blocks_back(arena, unready, unready + 1);
			break;
		}
		for (from = unready + 1; from < arena->block_end && !arena->blocks[from].held;)
			from++;
	}
	return arena->set->tasks_out ? -EAGAIN : -ENOMEM;
}

/* Starts to release other idle blocks, to make room for those from `first` to `end`. In a full file
 * system a stale reader gets SIGBUS from a hole, so there only never-used blocks are released. */
static void blocks_make_room(struct arena *wanting, uint32_t first, uint32_t end, int shortage)
{
	struct arenas *arenas = wanting->set;

	for (struct arena *arena = arenas->all; arena < arenas->all + arenas->count; arena++) {
		if (arena->page_kind == PAGES_HUGETLB || arena->cannot_release)
			continue;
		for (uint32_t index = arena->block_end; index--;) {
			const struct block *block = &arena->blocks[index];

			if (!block_is_idle(block) ||
			    (shortage == -SHORT_OF_SPACE && block->granted) ||
			    (arena == wanting && index >= first && index < end))
				continue;
			if (!block_start(arena, index, true) || arenas->tasks_out >= end - first)
				return;
		}
	}
}

/* Returns as arena_find() does. If the extent may not be backed and `align` is not 0, one that is
 * backed already may take its place. */
static int extent_back(struct arena *arena, uint32_t count, uint32_t align, uint32_t *page)
{
	uint32_t first = *page / block_pages(arena);
	uint32_t end = (*page + count - 1) / block_pages(arena) + 1;
	uint32_t unready = extent_first_unready(arena, *page, count);

	if (unready == BUDDY_NONE)
		return 0;

	int too_large = extent_admit(arena, count);
	int shortage = too_large ?: blocks_back(arena, unready, end);

	if (!shortage)
		return -EAGAIN;

	int error = align ? extent_find_backed(arena, count, align, false, page) : -ENOMEM;

	if (error != -ENOMEM)
		return error;
	if (!too_large)
		blocks_make_room(arena, first, end, shortage);
	return arena->set->tasks_out ? -EAGAIN : shortage;
}

int arena_find(struct arena *arena, uint32_t count, uint32_t align, enum arena_search search,
	       uint32_t *page)
{
	if (search == ARENA_BACKED)
		return extent_find_backed(arena, count, align, true, page);
	*page = search == ARENA_BEST
			? placement_find(&arena->placement, &arena->buddy, count, align)
			: placement_find_lowest(&arena->buddy, count, align);
	return *page == BUDDY_NONE ? -ENOMEM : extent_back(arena, count, align, page);
}

int arena_back(struct arena *arena, uint32_t page, uint32_t count)
{
	return extent_back(arena, count, 0, &page);
}

/* Returns how many pages of the extent lie in block `index`. */
static uint32_t extent_part(const struct arena *arena, uint32_t page, uint32_t count,
			    uint32_t index)
{
	return MIN(page + count, (index + 1) * block_pages(arena)) -
	       MAX(page, index * block_pages(arena));
}

void arena_take(struct arena *arena, uint32_t page, uint32_t count)
{
	buddy_take(&arena->buddy, page, count);
	placement_add(&arena->placement, &arena->buddy, (struct placed){ page, count });
	for (uint32_t index = page / block_pages(arena); index * block_pages(arena) < page + count;
	     index++) {
		struct block *block = &arena->blocks[index];

		if (!block->ready)
			block_note(arena, index, true, arena->page_kind != PAGES_SMALL);
		block->ready = true;
		block->granted = true;
		block->used_pages += extent_part(arena, page, count, index);
	}
	arena->most_backed_blocks = MAX(arena->most_backed_blocks, arena->backed_blocks);
}

void arena_give(struct arena *arena, uint32_t page, uint32_t count)
{
	buddy_give(&arena->buddy, page, count);
	placement_remove(&arena->placement, page);
	for (uint32_t index = page / block_pages(arena); index * block_pages(arena) < page + count;
	     index++) {
		arena->blocks[index].used_pages -= extent_part(arena, page, count, index);
		if (!arena->blocks[index].used_pages)
			block_set_idle(arena, index);
	}
}

void arena_read_ahead(struct arena *arena, uint32_t page)
{
	uint32_t used_blocks = (arena->buddy.pages - arena->buddy.free_pages) / block_pages(arena);
	uint32_t first = (uint32_t)div_round_up(page, block_pages(arena));

	blocks_back(arena, first,
		    MIN(first + MIN(used_blocks / 2, MAX_READ_AHEAD), arena_blocks(arena)));
}

/* Returns the first block from `index` on that may have pages, or a number past the arena's end. */
static uint64_t arena_next_data(const struct arena *arena, uint32_t index)
{
	if (arena->page_kind == PAGES_HUGETLB)
		return index;

	off_t data = lseek(arena->fd, (off_t)index * SHM_BLOCK_SIZE, SEEK_DATA);

	return data < 0 ? UINT64_MAX : (uint64_t)data / SHM_BLOCK_SIZE;
}

void arena_find_leftovers(struct arena *arena)
{
	arena_recount(arena);
	for (uint32_t index = 0; index < arena_blocks(arena); index++) {
		if (arena->blocks[index].held)
			continue;

		uint64_t next = arena_next_data(arena, index);

		if (next >= arena_blocks(arena))
			break;
		index = (uint32_t)next;
		if (!arena->blocks[index].held) {
			block_note(arena, index, true, false);
			arena->blocks[index].granted = true;
			block_set_idle(arena, index);
		}
	}
}
