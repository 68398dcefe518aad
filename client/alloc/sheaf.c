/* Sheaves: what the inline calls of slub.h do when the stack runs empty or full.
 *
 * A sheaf is one range of pages. The first page points to the sheaf's own handle of the cache, so
 * the caller may close the handle that it passed. The other pages have the stack. The kernel zeroes
 * them in a forked child, whose first call therefore comes here. */
#include "client/alloc/alloc.h"

#include <string.h>
#include <sys/mman.h>

enum {
	USUAL_CAPACITY = 1024,
	USUAL_BYTES = 512 << 10,
	MAX_CAPACITY = 1 << 20,
};

struct sheaf_page {
	/* The handle is not in this page, where LeakSanitizer would lose the chain of handles. */
	struct slub_cache *cache;
	size_t capacity;
};

static struct sheaf_page *page_of(slub_sheaf *sheaf)
{
	return (struct sheaf_page *)((char *)sheaf - getpagesize());
}

static bool cache_is_watched(const slub_cache *cache)
{
	return cache->heap->is_checked || cache_debug(cache->heap, cache->handle.index);
}

/* A bulk free is all or none, and a sheaf cannot return an error, so after a bad object the others
 * go singly. With debugging they do so from the start, or that object would be reported twice. */
static void objects_free(slub_cache *cache, size_t count, void **objects)
{
	for (size_t at = 0; at < count; at += SLAB_MAX_BATCH) {
		size_t batch = MIN(count - at, SLAB_MAX_BATCH);

		if (!cache_is_watched(cache) && !slub_cache_free_bulk(cache, batch, objects + at))
			continue;
		for (size_t single = at; single < at + batch; single++)
			slub_cache_free(cache, objects[single]);
	}
}

static void sheaf_lower(slub_sheaf *sheaf, size_t count)
{
	size_t surplus = sheaf->count - MIN(sheaf->count, count);

	sheaf->count -= surplus;
	objects_free(page_of(sheaf)->cache, surplus, sheaf->objects + sheaf->count);
}

/* A sheaf of a watched cache has no room, so that every call takes the checked path. Returns how
 * many objects a refill or a flush moves. */
static size_t sheaf_prepare(slub_sheaf *sheaf)
{
	struct sheaf_page *page = page_of(sheaf);

	sheaf->objects = (void **)(sheaf + 1);
	sheaf->capacity = cache_is_watched(page->cache) ? 0 : page->capacity;
	sheaf_lower(sheaf, sheaf->capacity);
	return MIN(sheaf->capacity / 2, SLAB_MAX_BATCH);
}

int slub_sheaf_refill(slub_sheaf *sheaf, unsigned flags, size_t count, void **objects)
{
	slub_cache *cache = page_of(sheaf)->cache;
	size_t batch = sheaf_prepare(sheaf);
	size_t own = MIN(sheaf->count, count);
	int error = flags & ~(unsigned)SLUB_NOWAIT
			    ? error_bad_flags()
			    : slub_cache_alloc_bulk(cache, flags, count - own, objects + own);

	if (error) {
		errno = -error;
		return error;
	}
	sheaf->count -= own;
	memcpy(objects, sheaf->objects + sheaf->count, own * sizeof(*objects));
	if (!sheaf->count)
		sheaf->count = cache_alloc_spare(cache, batch, sheaf->objects);
	return 0;
}

void slub_sheaf_flush(slub_sheaf *sheaf, size_t count, void **objects)
{
	size_t batch = sheaf_prepare(sheaf);

	if (count > sheaf->capacity) {
		objects_free(page_of(sheaf)->cache, count, objects);
		return;
	}
	if (count > sheaf->capacity - sheaf->count)
		sheaf_lower(sheaf, sheaf->capacity - MAX(count, batch));
	memcpy(sheaf->objects + sheaf->count, objects, count * sizeof(*objects));
	sheaf->count += count;
}

/* The pages are backed at once, since calls within a reserve must cause no page fault. */
static struct sheaf_page *pages_map(size_t size, size_t page_size)
{
	char *pages = mmap(NULL, size, PROT_READ | PROT_WRITE,
			   MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);

	if (pages == MAP_FAILED)
		return NULL;
	if (madvise(pages + page_size, size - page_size, MADV_WIPEONFORK) < 0) {
		munmap(pages, size);
		return NULL;
	}
	return (struct sheaf_page *)pages;
}

slub_sheaf *slub_sheaf_new(slub_cache *cache, size_t capacity)
{
	if (!cache)
		return null_with(error_no_cache());
	if (capacity > MAX_CAPACITY)
		return null_with(error_note(-EINVAL, "a sheaf's capacity is at most 1,048,576"));

	const struct shm_cache *shared = &cache->view.caches[cache->handle.index];
	int error = identity_ensure(cache->heap, 0);

	if (!error && load_acquire(&shared->serial) != cache->handle.serial)
		error = error_destroyed_cache();
	if (error)
		return null_with(error);
	capacity = capacity ?: MIN(MAX(USUAL_BYTES / MAX(shared->stride, 1), 1), USUAL_CAPACITY);

	size_t page_size = (size_t)getpagesize();
	size_t size = page_size + sizeof(slub_sheaf) + capacity * sizeof(void *);
	struct slub_cache *own = malloc(sizeof(*own));
	struct sheaf_page *page = own ? pages_map(size, page_size) : NULL;

	if (!page) {
		free(own);
		return null_with(error_note(
			-ENOMEM,
			"this process has no room for a sheaf, which takes private memory and "
			"two of the mappings that vm.max_map_count allows"));
	}
	*own = (struct slub_cache){ .handle = { .index = cache->handle.index,
						.serial = cache->handle.serial },
				    .heap = cache->heap,
				    .rseq_area = cache->rseq_area,
				    .view = cache->view,
				    .constructor = cache->constructor,
				    .sheaf = { page, size } };
	*page = (struct sheaf_page){ own, capacity };
	cache_link(own);

	slub_sheaf *sheaf = (slub_sheaf *)((char *)page + page_size);

	sheaf_prepare(sheaf);
	return sheaf;
}

void slub_sheaf_destroy(slub_sheaf *sheaf)
{
	if (!sheaf)
		return;
	sheaf_prepare(sheaf);
	sheaf_lower(sheaf, 0);
	slub_cache_close(page_of(sheaf)->cache);
}
