#include "shm/view.h"

#include "shm/space.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/stat.h>

enum {
	/* The header has the control file's first block to itself, and uses little of it. */
	CONTROL_UNUSED = 64 << 10,
	MAX_FIXED_VIEWS = 64,
};
static_assert(sizeof(struct shm_header) <= CONTROL_UNUSED, "the guard page is in the header");

/* The views in this process that lie at their heaps' own addresses, for refuse_address(). */
static struct {
	char *base;
	uint64_t heap_id;
} fixed_views[MAX_FIXED_VIEWS];

static void fixed_views_replace(char *from, char *to, uint64_t heap_id)
{
	for (size_t at = 0; at < MAX_FIXED_VIEWS; at++) {
		char *seen = from;

		if (!compare_swap(&fixed_views[at].base, &seen, to))
			continue;
		if (to)
			store_relaxed(&fixed_views[at].heap_id, heap_id);
		return;
	}
}

static int refuse_address(const struct shm_format *format, uint64_t span, struct failure *failure)
{
	for (size_t at = 0; at < MAX_FIXED_VIEWS; at++)
		if (load_relaxed(&fixed_views[at].base) &&
		    load_relaxed(&fixed_views[at].heap_id) == format->heap_id)
			return fail(failure, -EADDRINUSE,
				    "the heap's address %#lx is in use by this process's other "
				    "handle of the same heap; share that handle, disconnect it "
				    "first, or use offsets without SLUB_SAME_ADDRESS",
				    format->address);
	return space_refuse_address(format->address, span, failure);
}

/* The address space that mapping a heap takes at its peak. */
static uint64_t space_needed(const struct shm_format *format)
{
	return ((uint64_t)format->arena_count << format->arena_shift) + format->file_size +
	       SHM_BLOCK_SIZE;
}

static int refuse_size(const struct shm_format *format, int error, struct failure *failure)
{
	struct shm_format smallest;

	layout_init(&smallest, format->arena_count, SHM_MIN_SIZE, format->cpu_count);
	return space_refuse_size(error, space_needed(format), space_needed(&smallest), failure);
}

/* Only hugetlbfs, whose block size is that of its pages, can need more than a block. */
static uint64_t arenas_align(const struct shm_view *view, const int *fds)
{
	uint64_t align = SHM_BLOCK_SIZE;
	struct stat status;

	for (uint32_t arena = 0; arena < view->arena_count; arena++)
		if (fstat(fds[arena], &status) == 0 && is_power_of_two((uint64_t)status.st_blksize))
			align = MAX(align, (uint64_t)status.st_blksize);
	return align;
}

/* Returns -EADDRINUSE only with VIEW_SAME_ADDRESS. */
static int view_map(struct shm_view *view, const struct shm_format *format, const int *fds,
		    unsigned flags)
{
	uint64_t arena_span = UINT64_C(1) << view->arena_shift;

	view->base = space_reserve_at(format->address, view_span(view));
	if (view->base)
		fixed_views_replace(NULL, view->base, format->heap_id);
	else if (errno == EADDRINUSE && !(flags & VIEW_SAME_ADDRESS))
		view->base = space_reserve(view_span(view), arenas_align(view, fds + 1));
	if (view->base)
		view->header = space_reserve(view->control_size, SHM_BLOCK_SIZE);
	if (!view->header)
		return -errno;

	int error =
		space_map((char *)view->header, view->control_size, fds[0], CONTROL_UNUSED, false);

	for (uint32_t arena = 0; !error && arena < view->arena_count; arena++)
		error = space_map(view->base + arena * arena_span, arena_span, fds[1 + arena], 0,
				  flags & VIEW_READ_ONLY);
	return error;
}

static void view_find_regions(struct shm_view *view, const struct shm_format *format)
{
	const struct shm_region *regions = format->regions;
	struct shm_spare spare = layout_spare(format);
	char *control = (char *)view->header;

	view->caches = (void *)(control + regions[SHM_REGION_CACHES].offset);
	view->pools = (void *)(control + regions[SHM_REGION_POOLS].offset);
	view->clients = (void *)(control + regions[SHM_REGION_CLIENTS].offset);
	view->marks = (void *)(control + regions[SHM_REGION_MARKS].offset);
	view->slabs = (void *)(control + regions[SHM_REGION_SLABS].offset);
	view->pages = (void *)(control + regions[SHM_REGION_PAGES].offset);
	view->lines = (void *)(control + regions[SHM_REGION_LINES].offset);
	view->words = (void *)(control + regions[SHM_REGION_WORDS].offset);
	view->sides = control + regions[SHM_REGION_SIDES].offset;
	view->debug = (void *)(control + regions[SHM_REGION_DEBUG].offset);
	view->holds = (void *)(control + regions[SHM_REGION_HOLDS].offset);
	view->channels = (void *)(control + regions[SHM_REGION_CHANNELS].offset);
	view->rings = control + regions[SHM_REGION_RINGS].offset;
	view->cpus = control + regions[SHM_REGION_CPUS].offset;
	view->programs = (void *)(control + spare.programs.offset);
	view->ready_sets = (void *)(control + spare.ready_sets.offset);
	view->footprints = control + spare.footprints.offset;
	view->footprint_stride = (uint32_t)spare.footprints.stride;
	view->limits = &view->header->limits;
}

int view_init(struct shm_view *view, const struct shm_format *format, const int *fds,
	      unsigned flags, struct failure *failure)
{
	*view = (struct shm_view){
		.control_size = format->file_size,
		.arena_count = format->arena_count,
		.arena_shift = format->arena_shift,
		.cpu_count = format->cpu_count,
	};

	int error = view_map(view, format, fds, flags);

	if (error) {
		uint64_t span = view_span(view);

		view_deinit(view);
		return error == -EADDRINUSE ? refuse_address(format, span, failure)
					    : refuse_size(format, error, failure);
	}
	view_find_regions(view, format);
	return 0;
}

void view_deinit(struct shm_view *view)
{
	if (view->base) {
		fixed_views_replace(view->base, NULL, 0);
		munmap(view->base, view_span(view));
	}
	if (view->header)
		munmap(view->header, view->control_size);
	*view = (struct shm_view){ 0 };
}

/* Newton's method: an odd number is its own inverse to 3 bits, and each step doubles that. */
static uint16_t odd_inverse(uint32_t odd)
{
	uint32_t inverse = odd;

	for (int step = 0; step < 3; step++)
		inverse *= 2 - odd * inverse;
	return (uint16_t)inverse;
}

struct shm_page page_describe(const struct shm_slab *slab, uint64_t page)
{
	uint32_t list_offset = slab->cache * (uint32_t)sizeof(struct shm_list);

	if (slab->packed_granules)
		return (struct shm_page){ .first_word = slab->first_word,
					  .list_offset = list_offset,
					  .arena = (uint8_t)slab->arena };

	uint64_t from = page << SHM_PAGE_SHIFT;
	uint64_t first = from > slab->offset ? div_round_up(from - slab->offset, slab->stride) : 0;
	uint64_t end =
		MIN(div_round_up(from + SHM_PAGE_SIZE - slab->offset, slab->stride), slab->objects);
	/* With one object in the page, any stride will do. */
	uint32_t stride = (uint32_t)MIN(slab->stride, SHM_PAGE_SIZE);

	if (from + SHM_PAGE_SIZE <= slab->offset || first >= end)
		return (struct shm_page){ 0 };
	return (struct shm_page){
		.first_word = slab->first_word + (uint32_t)first,
		.list_offset = list_offset,
		.start = (uint16_t)(slab->offset + first * slab->stride),
		.inverse = odd_inverse(stride >> lowest_bit(stride)),
		.objects = (uint16_t)(end - first),
		.shift = (uint8_t)lowest_bit(stride),
		.arena = (uint8_t)slab->arena,
	};
}
