#include "base/size.h"
#include "daemon/heap/state.h"

#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>

/* With a spare bit at each end, so that every slab has two neighbours. */
static uint64_t bitmap_bytes(const struct heap *heap)
{
	return (view_span(&heap->view) >> SHM_PAGE_SHIFT) / 8 + sizeof(uint64_t);
}

static uint64_t first_bit(const struct heap *heap, uint32_t arena, const struct ledger_slab *slab)
{
	return ((uint64_t)arena << (heap->view.arena_shift - SHM_PAGE_SHIFT)) + slab->page + 1;
}

static bool bit_is_set(const struct locks *locks, uint64_t bit)
{
	return locks->pages[bit / 64] & bit64((uint32_t)bit);
}

static uint32_t locked_neighbours(const struct locks *locks, uint64_t first, uint32_t pages)
{
	return (uint32_t)bit_is_set(locks, first - 1) + bit_is_set(locks, first + pages);
}

static void bits_flip(struct locks *locks, uint64_t first, uint32_t pages)
{
	for (uint64_t bit = first; bit < first + pages; bit++)
		locks->pages[bit / 64] ^= bit64((uint32_t)bit);
}

/* Not through libc, where a sanitizer would make it do nothing. */
static long slab_call(long call, const struct arena *arena, const struct ledger_slab *slab)
{
	return syscall(call, arena->base + ((uint64_t)slab->page << SHM_PAGE_SHIFT),
		       (uint64_t)slab->pages << SHM_PAGE_SHIFT);
}

/* hugetlb pages never leave memory. */
bool slab_lacks_lock(const struct heap *heap, uint32_t arena, const struct ledger_slab *slab)
{
	return heap->caches.all[slab->cache].shared.flags & SHM_CACHE_DMA &&
	       heap->arenas.all[arena].page_kind != PAGES_HUGETLB &&
	       !(heap->locks.pages && bit_is_set(&heap->locks, first_bit(heap, arena, slab)));
}

static int fail_lock(struct failure *failure)
{
	struct rlimit limit = { 0 };

	if (errno == EAGAIN)
		return shortage_fail(failure, -ENOMEM, SHORT_OF_MEMORY, "a DMA cache");
	if (shortage_of_map_count())
		return shortage_fail(failure, -ENOMEM, SHORT_OF_MAPPINGS, "a DMA cache");
	getrlimit(RLIMIT_MEMLOCK, &limit);
	return fail(failure, -ENOMEM,
		    "slubd cannot lock more memory for a DMA cache than its limit of %s; raise "
		    "RLIMIT_MEMLOCK (ulimit -l, or LimitMEMLOCK= in its unit)",
		    size_format(limit.rlim_cur).text);
}

int slab_lock(struct heap *heap, uint32_t arena, const struct ledger_slab *slab,
	      struct failure *failure)
{
	struct locks *locks = &heap->locks;
	uint64_t first = first_bit(heap, arena, slab);

	if (!slab_lacks_lock(heap, arena, slab))
		return 0;
	if (!locks->pages)
		locks->pages = sparse_new(bitmap_bytes(heap));
	if (!locks->pages)
		return fail_metadata(failure);

	uint32_t ranges = locks->ranges + 1 - locked_neighbours(locks, first, slab->pages);

	if (ranges > MAX_LOCKED_RANGES)
		return fail(failure, -ENOMEM,
			    "the slabs of DMA caches lie in %d separate ranges, which is slubd's "
			    "limit; destroy a DMA cache, or give each a reserve, which keeps its "
			    "slabs together",
			    MAX_LOCKED_RANGES);
	if (slab_call(SYS_mlock, &heap->arenas.all[arena], slab) < 0)
		return fail_lock(failure);
	locks->ranges = ranges;
	bits_flip(locks, first, slab->pages);
	return 0;
}

void slab_unlock(struct heap *heap, uint32_t arena, const struct ledger_slab *slab)
{
	struct locks *locks = &heap->locks;
	uint64_t first = first_bit(heap, arena, slab);

	if (!locks->pages || !bit_is_set(locks, first))
		return;
	slab_call(SYS_munlock, &heap->arenas.all[arena], slab);
	locks->ranges += locked_neighbours(locks, first, slab->pages) - 1;
	bits_flip(locks, first, slab->pages);
}

void locks_deinit(struct heap *heap)
{
	sparse_free(heap->locks.pages, bitmap_bytes(heap));
}

uint32_t heap_unlocked_slabs(const struct heap *heap)
{
	uint32_t count = 0;

	for (uint32_t index = 0; index < heap->caches.count; index++)
		count += heap->caches.all[index].unlocked_slabs;
	return count;
}
