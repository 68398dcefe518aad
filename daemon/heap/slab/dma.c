/* Keeps the slabs of DMA caches in memory. The locks are on the daemon's own mapping, so that they
 * outlast any client. */
#include "base/bitmap.h"
#include "base/size.h"
#include "daemon/heap/slab/slabs.h"

#include <sys/mman.h>
#include <sys/syscall.h>

enum {
	/* Each locked range splits the daemon's mapping, and vm.max_map_count defaults to
	 * 65,530. */
	MAX_LOCKED_RANGES = 16384,
};

static uint64_t first_bit(const struct slabs *slabs, uint32_t arena, const struct ledger_slab *slab)
{
	return ((uint64_t)arena << (slabs->view->arena_shift - SHM_PAGE_SHIFT)) + slab->page + 1;
}

static uint32_t locked_neighbours(const struct dma *dma, uint64_t first, uint32_t pages)
{
	return (uint32_t)bitmap_test(dma->pages, first - 1) +
	       bitmap_test(dma->pages, first + pages);
}

static void bits_flip(struct dma *dma, uint64_t first, uint32_t pages)
{
	for (uint64_t bit = first; bit < first + pages; bit++)
		dma->pages[bit / 64] ^= bit64((uint32_t)bit);
}

/* This bypasses libc, because the sanitizers turn mlock() and munlock() into no-ops. */
static long slab_call(long call, const struct arena *arena, const struct ledger_slab *slab)
{
	return syscall(call, arena->base + ((uint64_t)slab->page << SHM_PAGE_SHIFT),
		       (uint64_t)slab->pages << SHM_PAGE_SHIFT);
}

/* hugetlb pages never leave memory, and no device uses an offline heap. */
bool dma_lacks_lock(const struct slabs *slabs, uint32_t arena, const struct ledger_slab *slab)
{
	return slabs->caches.all[slab->cache].shared.flags & SHM_CACHE_DMA &&
	       !slabs->storage->offline && slabs->arenas->all[arena].page_kind != PAGES_HUGETLB &&
	       !(slabs->dma.pages && bitmap_test(slabs->dma.pages, first_bit(slabs, arena, slab)));
}

static int fail_lock(struct failure *failure)
{
	if (errno == EAGAIN)
		return shortage_fail(failure, -ENOMEM, SHORT_OF_MEMORY, "a DMA cache");
	if (shortage_of_map_count())
		return shortage_fail(failure, -ENOMEM, SHORT_OF_MAPPINGS, "a DMA cache");
	return fail(failure, -ENOMEM,
		    "slubd cannot lock more memory for a DMA cache than its limit of %s; raise "
		    "RLIMIT_MEMLOCK (ulimit -l, or LimitMEMLOCK= in its unit)",
		    size_format(soft_limit(RLIMIT_MEMLOCK)).text);
}

int dma_lock(struct slabs *slabs, uint32_t arena, const struct ledger_slab *slab,
	     struct failure *failure)
{
	struct dma *dma = &slabs->dma;
	uint64_t first = first_bit(slabs, arena, slab);

	if (!dma_lacks_lock(slabs, arena, slab))
		return 0;
	/* The bitmap has a spare bit at each end, so that every slab has two neighbours. */
	if (!dma->pages)
		dma->pages =
			sparse_new(BITMAP_WORDS((view_span(slabs->view) >> SHM_PAGE_SHIFT) + 2),
				   sizeof(*dma->pages));
	if (!dma->pages)
		return fail_metadata(failure);

	uint32_t ranges = dma->ranges + 1 - locked_neighbours(dma, first, slab->pages);

	if (ranges > MAX_LOCKED_RANGES)
		return fail(failure, -ENOMEM,
			    "the slabs of DMA caches lie in %d separate ranges, which is slubd's "
			    "limit; destroy a DMA cache, or give each a reserve, which keeps its "
			    "slabs together",
			    MAX_LOCKED_RANGES);
	if (slab_call(SYS_mlock, &slabs->arenas->all[arena], slab) < 0)
		return fail_lock(failure);
	dma->ranges = ranges;
	bits_flip(dma, first, slab->pages);
	return 0;
}

void dma_unlock(struct slabs *slabs, uint32_t arena, const struct ledger_slab *slab)
{
	struct dma *dma = &slabs->dma;
	uint64_t first = first_bit(slabs, arena, slab);

	if (!dma->pages || !bitmap_test(dma->pages, first))
		return;
	slab_call(SYS_munlock, &slabs->arenas->all[arena], slab);
	dma->ranges += locked_neighbours(dma, first, slab->pages) - 1;
	bits_flip(dma, first, slab->pages);
}
