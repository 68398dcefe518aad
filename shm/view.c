#include "shm/view.h"

#include "base/memcheck.h"
#include "base/size.h"

#include <errno.h>
#include <sys/mman.h>

enum {
	RESERVATION = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE,
};

static void *reserve_at(uint64_t address, uint64_t size)
{
	void *wanted = (void *)address; /* NOLINT(performance-no-int-to-ptr) */
	void *got = address ? mmap(wanted, size, PROT_NONE, RESERVATION, -1, 0) : MAP_FAILED;

	if (got == wanted)
		return got;
	if (got != MAP_FAILED)
		munmap(got, size);
	return NULL;
}

static void *reserve_aligned(uint64_t size, uint64_t align)
{
	char *room = mmap(NULL, size + align, PROT_NONE, RESERVATION, -1, 0);

	if (room == MAP_FAILED)
		return NULL;

	uint64_t lead = -(uintptr_t)room % align;

	if (lead)
		munmap(room, lead);
	munmap(room + lead + size, align - lead);
	return room + lead;
}

static bool map_over(char *at, uint64_t size, int fd)
{
	if (mmap(at, size, sparse_protection(), MAP_SHARED | MAP_FIXED | MAP_NORESERVE, fd, 0) ==
	    MAP_FAILED)
		return false;
	/* A core dump would otherwise fault in all of the sparse file. */
	madvise(at, size, MADV_DONTDUMP);
	return true;
}

static void view_find_regions(struct shm_view *view, const struct shm_region *regions)
{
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
	view->limits = &view->header->limits;
}

int view_init(struct shm_view *view, const struct shm_format *format, const int *fds,
	      bool same_address, struct failure *failure)
{
	uint64_t arena_span = UINT64_C(1) << format->arena_shift;

	*view = (struct shm_view){
		.control_size = format->file_size,
		.arena_count = format->arena_count,
		.arena_shift = format->arena_shift,
		.cpu_count = format->cpu_count,
	};
	view->base = reserve_at(format->address, view_span(view));
	if (!view->base && same_address)
		return fail(failure, -EADDRINUSE,
			    "the heap's address %#lx is in use in this process; connect only once, "
			    "or use offsets without SLUB_SAME_ADDRESS",
			    format->address);
	if (!view->base)
		view->base = reserve_aligned(view_span(view), MIN(arena_span, GIB));
	if (view->base)
		view->header = reserve_aligned(view->control_size, SHM_BLOCK_SIZE);

	bool mapped = view->header && map_over((char *)view->header, view->control_size, fds[0]);

	for (uint32_t arena = 0; mapped && arena < view->arena_count; arena++)
		mapped = map_over(view->base + arena * arena_span, arena_span, fds[1 + arena]);
	if (!mapped) {
		int error = fail(failure, -errno,
				 "cannot map the heap, which needs %s of address space: %m",
				 size_format(view_span(view) + view->control_size).text);

		view_deinit(view);
		return error;
	}
	view_find_regions(view, format->regions);
	return 0;
}

void view_deinit(struct shm_view *view)
{
	if (view->base)
		munmap(view->base, view_span(view));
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
