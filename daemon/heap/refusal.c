/* Tells a client why its cache cannot grow. */
#include "base/size.h"
#include "daemon/heap/state.h"

#include <errno.h>

uint64_t growth_bytes(const struct heap *heap, const struct heap_job *job)
{
	const struct cache *cache = &heap->slabs.caches.all[job->cache.index];

	if (job->grow.for_reserve)
		return reserve_shortfall(heap, job) * cache->shared.stride;
	return cache->shared.kind == SHM_CACHE_PACKED
		       ? (uint64_t)cache->geometry.pages << SHM_PAGE_SHIFT
		       : growth_stride(&heap->slabs, job->cache.index, &job->grow);
}

/* Describes the case in which the heap had room, but the kernel refused to back a block. */
static int fail_starved(const struct heap *heap, struct heap_job *job)
{
	if (heap->arenas.all[lowest_bit(job->grow.starved_arenas)].page_kind != PAGES_HUGETLB)
		return shortage_fail(&job->failure, -ENOMEM,
				     heap->storage.files.path ? SHORT_OF_SPACE : SHORT_OF_MEMORY,
				     "more objects");
	return fail(&job->failure, -ENOMEM,
		    "the kernel has no more pages for the heap: the huge page pool or a cgroup's "
		    "limit is used up; raise vm.nr_hugepages, or the cgroup's limit on hugetlb");
}

static int fail_full(const struct heap *heap, struct heap_job *job)
{
	return fail(&job->failure, -ENOMEM,
		    "the heap is full%s: no room for %s, with %s of %s free; free objects, or "
		    "raise the size with slubctl resize",
		    job->grow.this_arena && heap->arenas.count > 1 ? " on that node" : "",
		    size_format(growth_bytes(heap, job)).text,
		    size_format(arenas_free_bytes(&heap->arenas)).text,
		    size_format(storage_size(&heap->storage)).text);
}

int growth_refuse(struct heap *heap, struct heap_job *job, int cause)
{
	/* `cause` comes from the last arena tried. If that one was full, but a nearer one met a
	 * limit while the heap has room, the limit is the better explanation. */
	bool described =
		cause != -ENOMEM || (job->failure.text[0] &&
				     growth_bytes(heap, job) <= arenas_free_bytes(&heap->arenas));

	if (!described && !job->grow.starved_arenas)
		return fail_full(heap, job);
	/* Blocks that were backed for the failed job would keep the file system full. */
	arenas_release_unused(&heap->arenas);
	return described ? -ENOMEM : fail_starved(heap, job);
}
