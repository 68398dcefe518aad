#include "daemon/heap/arena.h"

#include "base/clock.h"
#include "daemon/heap/thread.h"
#include "daemon/log.h"
#include "shm/layout.h"

#include <errno.h>
#include <event2/event.h>
#include <linux/mempolicy.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>

enum {
	MAX_READ_AHEAD = 8,
	MAX_RELEASES = BACKING_MAX_TASKS / 2, /* so that growth always finds a task */
};

#define SHORTEST_RELEASE_PERIOD (20 * MILLISECOND)

struct block {
	int64_t idle_since;
	uint16_t used_pages;
	bool ready; /* every page is there */
	bool held;  /* some may be */
	bool huge;
	bool busy;
	bool granted; /* it has had a slab since it was backed, so someone may be reading it */
};

static uint32_t arena_blocks(const struct arena *arena)
{
	return (uint32_t)div_round_up(arena->buddy.pages, SHM_BLOCK_PAGES);
}

static void block_note(struct arena *arena, uint32_t index, bool held, bool huge)
{
	struct block *block = &arena->blocks[index];

	arena->backed_blocks += (uint32_t)held - block->held;
	arena->huge_blocks += (uint32_t)huge - block->huge;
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

/* Collapsing needs one page to be there, and fills in the rest of a huge one without copying. */
static void task_plan_backing(struct backing_task *task, const struct arena *arena, uint32_t index)
{
	*task = (struct backing_task){ .address = arena->base + (size_t)index * SHM_BLOCK_SIZE };
	if (arena->page_kind == PAGES_TRANSPARENT) {
		task_add(task, SHM_PAGE_SIZE, MADV_POPULATE_WRITE);
		task_add(task, SHM_BLOCK_SIZE, MADV_COLLAPSE);
	}
	task_add(task, SHM_BLOCK_SIZE, MADV_POPULATE_WRITE);
}

static int block_finish_backing(struct arena *arena, uint32_t index,
				const struct backing_task *task)
{
	int error = task->steps[task->step_count - 1].result;
	bool huge = arena->page_kind == PAGES_TRANSPARENT
			    ? !task->steps[1].result
			    : arena->page_kind == PAGES_HUGETLB && !error;

	block_note(arena, index, !error || arena->page_kind != PAGES_HUGETLB, huge);
	arena->blocks[index].ready = !error;
	block_set_idle(arena, index);
	return error;
}

static bool arenas_release_more(struct arenas *arenas);

static void task_done(struct backing_task *task)
{
	struct block_task *owner = (struct block_task *)task;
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
		block_note(arena, owner->block, false, false);
		arenas->released_bytes += SHM_BLOCK_SIZE;
	} else {
		block_set_idle(arena, owner->block);
	}
	if (arenas->release_before)
		arenas_release_more(arenas);
	arenas->progressed(arenas->context, error ? arena : NULL);
}

/* Returns false if every task is out. */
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
		task_add(&owner->task, SHM_BLOCK_SIZE, MADV_REMOVE);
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

/* Goes on releasing, from the top down. Returns whether idle blocks remain that are not due. */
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

			if (!block->held || block->used_pages || block->busy ||
			    (only_unused && block->granted))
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

int arenas_init(struct arenas *arenas, struct event_base *events)
{
	arenas->release_timer = evtimer_new(events, release_tick, arenas);
	return arenas->release_timer ? backing_new(&arenas->backing, events) : -ENOMEM;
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

void arena_use_ordinary_pages(struct arena *arena, bool transparent)
{
	arena->page_kind = transparent ? PAGES_TRANSPARENT : PAGES_SMALL;
	arena->page_size = transparent ? SHM_BLOCK_SIZE : (uint64_t)sysconf(_SC_PAGESIZE);
}

int arena_prepare(struct arena *arena, uint32_t pages)
{
	size_t before = arena_blocks(arena);
	size_t after = MAX(div_round_up(pages, SHM_BLOCK_PAGES), before);
	struct block *blocks = reallocarray(arena->blocks, after, sizeof(*blocks));

	if (!blocks)
		return -ENOMEM;
	memset(blocks + before, 0, (after - before) * sizeof(*blocks));
	arena->blocks = blocks;
	return buddy_prepare(&arena->buddy, pages);
}

int arena_reserve_huge(int fd, uint32_t pages)
{
	/* The reservation of a shared mapping stays with the file. */
	size_t size = round_up((uint64_t)pages << SHM_PAGE_SHIFT, SHM_BLOCK_SIZE);
	void *mapping = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);

	if (mapping == MAP_FAILED)
		return -errno;
	munmap(mapping, size);
	return 0;
}

void arena_advise(struct arena *arena, uint64_t span)
{
	/* Binding ordinary pages to a node that has run out would wake the OOM killer. */
	int policy = arena->page_kind == PAGES_HUGETLB ? MPOL_BIND : MPOL_PREFERRED;
	uint64_t nodes[SHM_MAX_NODES / 64] = { 0 };

	nodes[arena->node / 64] = bit64(arena->node);
	if (arena->set->count > 1 &&
	    syscall(SYS_mbind, arena->base, span, policy, nodes, SHM_MAX_NODES + 1, 0) < 0)
		log_warning("cannot place pages on node %u (mbind: %m), so they may lie on any",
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

	/* Other failures may pass, and a later block may be luckier. */
	if (arena->page_kind == PAGES_TRANSPARENT && task.steps[1].result == -EINVAL)
		arena_use_ordinary_pages(arena, false);
	return error;
}

/* The first block of the extent that is not ready, or BUDDY_NONE. */
static uint32_t extent_first_unready(struct arena *arena, uint32_t page, uint32_t count)
{
	uint32_t first = page / SHM_BLOCK_PAGES;
	uint32_t last = (page + count - 1) / SHM_BLOCK_PAGES;
	uint32_t index = first;

	/* A vast extent is asked about after each of its blocks, so the look resumes. */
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

static void blocks_back(struct arena *arena, uint32_t first, uint32_t end)
{
	for (uint32_t index = first; index < end; index++)
		if (!arena->blocks[index].ready && !arena->blocks[index].busy &&
		    !block_start(arena, index, false))
			break;
}

int arena_find(struct arena *arena, uint32_t count, uint32_t align, bool starved, uint32_t *page)
{
	bool is_block = is_power_of_two(count) && count >= align && count <= SHM_BLOCK_PAGES;

	*page = is_block && !starved ? buddy_find_block(&arena->buddy, log2_floor(count))
				     : BUDDY_NONE;
	if (*page == BUDDY_NONE)
		*page = buddy_find_run(&arena->buddy, count, align, 0);
	while (*page != BUDDY_NONE) {
		uint32_t unready = extent_first_unready(arena, *page, count);

		if (unready == BUDDY_NONE)
			return 0;
		if (!starved) {
			blocks_back(arena, unready, (*page + count - 1) / SHM_BLOCK_PAGES + 1);
			return -EAGAIN;
		}
		*page = buddy_find_run(&arena->buddy, count, align,
				       (unready + 1) * SHM_BLOCK_PAGES);
	}
	return starved && arena->tasks_out ? -EAGAIN : -ENOMEM;
}

/* How many pages of the extent lie in the block. */
static uint16_t extent_part(uint32_t page, uint32_t count, uint32_t index)
{
	return (uint16_t)(MIN(page + count, (index + 1) * SHM_BLOCK_PAGES) -
			  MAX(page, index * SHM_BLOCK_PAGES));
}

void arena_take(struct arena *arena, uint32_t page, uint32_t count)
{
	buddy_take(&arena->buddy, page, count);
	for (uint32_t index = page / SHM_BLOCK_PAGES; index * SHM_BLOCK_PAGES < page + count;
	     index++) {
		struct block *block = &arena->blocks[index];

		if (!block->ready)
			block_note(arena, index, true, arena->page_kind != PAGES_SMALL);
		block->ready = true;
		block->granted = true;
		block->used_pages += extent_part(page, count, index);
	}
}

void arena_give(struct arena *arena, uint32_t page, uint32_t count)
{
	buddy_give(&arena->buddy, page, count);
	for (uint32_t index = page / SHM_BLOCK_PAGES; index * SHM_BLOCK_PAGES < page + count;
	     index++) {
		arena->blocks[index].used_pages -= extent_part(page, count, index);
		if (!arena->blocks[index].used_pages)
			block_set_idle(arena, index);
	}
}

void arena_read_ahead(struct arena *arena, uint32_t page)
{
	uint32_t used_blocks = (arena->buddy.pages - arena->buddy.free_pages) / SHM_BLOCK_PAGES;
	uint32_t first = (uint32_t)div_round_up(page, SHM_BLOCK_PAGES);

	blocks_back(arena, first,
		    MIN(first + MIN(used_blocks / 2, MAX_READ_AHEAD), arena_blocks(arena)));
}

void arena_find_leftovers(struct arena *arena)
{
	for (uint32_t index = 0; index < arena_blocks(arena); index++) {
		if (arena->blocks[index].held)
			continue;

		off_t data = lseek(arena->fd, (off_t)index * SHM_BLOCK_SIZE, SEEK_DATA);

		if (data < 0 || data / SHM_BLOCK_SIZE >= arena_blocks(arena))
			break;
		index = (uint32_t)(data / SHM_BLOCK_SIZE);
		if (!arena->blocks[index].held) {
			block_note(arena, index, true, false);
			arena->blocks[index].granted = true;
			block_set_idle(arena, index);
		}
	}
}
