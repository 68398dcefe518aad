#include "daemon/heap/state.h"

#include <sys/mman.h>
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

bool slab_lock(struct heap *heap, uint32_t arena, const struct ledger_slab *slab)
{
	struct locks *locks = &heap->locks;
	uint64_t first = first_bit(heap, arena, slab);

	if (!slab_lacks_lock(heap, arena, slab))
		return true;
	if (!locks->pages)
		locks->pages = sparse_new(bitmap_bytes(heap));
	if (!locks->pages)
		return false;

	uint32_t ranges = locks->ranges + 1 - locked_neighbours(locks, first, slab->pages);

	if (ranges > MAX_LOCKED_RANGES || slab_call(SYS_mlock, &heap->arenas.all[arena], slab) < 0)
		return false;
	locks->ranges = ranges;
	bits_flip(locks, first, slab->pages);
	return true;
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
