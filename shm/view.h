/* A view is one process's mappings of a heap. This file also converts between an object's offset,
 * which counts from the start of the first arena, and its word. */
#pragma once

#include "shm/layout.h"
#include "shm/word.h"

struct shm_view {
	char *base;
	uint64_t *words;
	struct shm_page *pages;
	char *cpus;
	uint32_t *lines;
	struct shm_slab *slabs;
	/* A client points this at the header. The daemon points it at a copy that it can trust. */
	const struct shm_limits *limits;
	struct shm_header *header;
	struct shm_cache *caches;
	struct shm_pool *pools;
	struct shm_client *clients;
	struct shm_mark_node *marks;
	char *sides;
	struct shm_debug *debug;
	struct shm_holds *holds;
	struct shm_channel *channels;
	struct shm_ready_set *ready_sets;
	char *rings;
	struct shm_program *programs;
	char *footprints;
	uint32_t footprint_stride;
	uint64_t control_size;
	uint32_t arena_count;
	uint32_t arena_shift;
	uint32_t cpu_count;
};

/* An object, with its word as last read or written. */
struct shm_object {
	uint64_t offset;
	uint64_t word;
	uint32_t index;
};

enum {
	VIEW_SAME_ADDRESS = 1 << 0,
	VIEW_READ_ONLY = 1 << 1, /* of the arenas */
};

/* Maps the control file, then the arenas. `format` has been checked, and `fds` are the control file
 * and each arena. The arenas go at the heap's own address. If that is taken, they go anywhere, or
 * with VIEW_SAME_ADDRESS the call fails. */
int view_init(struct shm_view *view, const struct shm_format *format, const int *fds,
	      unsigned flags, struct failure *failure);
/* Accepts a view that is all zeros. */
void view_deinit(struct shm_view *view);

/* The page map's entry for page number `page` of the arenas, which is part of `slab`. */
struct shm_page page_describe(const struct shm_slab *slab, uint64_t page);

static inline uint64_t view_span(const struct shm_view *view)
{
	return (uint64_t)view->arena_count << view->arena_shift;
}

static inline struct shm_pool *view_pool(const struct shm_view *view, uint32_t cache,
					 uint32_t arena)
{
	return &view->pools[(size_t)cache * view->arena_count + arena];
}

/* Tells the daemon that the pool may have memory to spare again. It follows partial_mark(), which
 * orders it after the free. */
static inline void view_unsettle(const struct shm_view *view, uint32_t cache, uint32_t arena)
{
	uint32_t *settled = &view_pool(view, cache, arena)->settled;

	if (unlikely(load_ordered(settled)))
		store_relaxed(settled, 0);
}

#define view_count_event(view, cache, arena, event) \
	__atomic_add_fetch(&view_pool(view, cache, arena)->events.event, 1, __ATOMIC_RELAXED)

/* Restarts the timeout of each client that waits for a reply, since the daemon is at work. */
static inline void view_note_progress(const struct shm_view *view)
{
	__atomic_add_fetch(&view->header->progress, 1, __ATOMIC_RELAXED);
}

static inline struct shm_list *view_list(const struct shm_view *view, uint32_t cache, uint32_t cpu)
{
	return (struct shm_list *)(view->cpus + (size_t)cpu * SHM_CPU_STRIDE) + cache;
}

static inline struct shm_client *view_client(const struct shm_view *view, uint32_t owner)
{
	return &view->clients[owner % SHM_MAX_CLIENTS];
}

static inline void *view_sides(const struct shm_view *view, const struct shm_slab *slab)
{
	return view->sides + (size_t)slab->sides * SHM_SIDE_UNIT;
}

static inline bool view_has_debug(const struct shm_view *view)
{
	return load_acquire(&view->limits->debug);
}

/* The page map's entry for `offset`, or NULL where no slab has ever been. */
ALWAYS_INLINE const struct shm_page *view_page(const struct shm_view *view, uint64_t offset)
{
	uint64_t arena = offset >> view->arena_shift;

	if (arena >= view->arena_count || (offset - (arena << view->arena_shift)) >>
						  SHM_PAGE_SHIFT >=
						  load_acquire(&view->limits->pages[arena]))
		return NULL;
	return &view->pages[offset >> SHM_PAGE_SHIFT];
}

/* Finds the word of the object that starts at `offset`, if one does. `model` is any page with the
 * same stride. Multiplying by the inverse and rotating divides exactly when the stride divides the
 * distance, and otherwise gives a number above any count, so one comparison refuses interior
 * pointers and a slab's unused tail alike. */
ALWAYS_INLINE bool page_find_like(const struct shm_page *page, const struct shm_page *model,
				  uint64_t offset, uint32_t *index)
{
	uint16_t scaled = (uint16_t)(((uint32_t)offset - page->start) * model->inverse);
	unsigned shift = model->shift;
	uint16_t number = (uint16_t)(scaled >> (shift & 15) | scaled << (-shift & 15));

	if (unlikely(number >= page->objects))
		return false;
	*index = page->first_word + number;
	return true;
}

/* Does page_find_like() with the page as its own model. */
ALWAYS_INLINE bool page_find(const struct shm_page *page, uint64_t offset, uint32_t *index)
{
#if defined(__x86_64__)
	/* Compilers widen each step, and then narrow it again. The four fields come in one load, as
	 * a free is short of loads and not of shifts. */
	uint32_t number = (uint16_t)offset, objects;
	uint64_t fields;
	bool found;

	__builtin_memcpy(&fields, (const char *)page + offsetof(struct shm_page, start),
			 sizeof(fields));
	__asm__("subw %%cx, %w[number]\n"
		"shrq $16, %%rcx\n"
		"imulw %%cx, %w[number]\n"
		"shrq $16, %%rcx\n"
		"movl %%ecx, %[objects]\n"
		"shrl $16, %%ecx\n"
		"rorw %%cl, %w[number]\n"
		"cmpw %w[objects], %w[number]"
		: [number] "+r"(number), [objects] "=r"(objects), "+c"(fields), "=@ccb"(found));
	if (unlikely(!found))
		return false;
	*index = page->first_word + number;
	return true;
#else
	return page_find_like(page, page, offset, index);
#endif
}

static inline uint32_t page_cache(const struct shm_page *page)
{
	return page->list_offset / (uint32_t)sizeof(struct shm_list);
}

static inline bool view_has_word(const struct shm_view *view, uint32_t index)
{
	return index < load_acquire(&view->limits->words);
}

/* Returns the ref's state word, or a RETIRED one if its index is out of range. */
static inline uint64_t ref_word(const struct shm_view *view, uint64_t ref)
{
	return view_has_word(view, ref_index(ref)) ? load_ordered(&view->words[ref_index(ref)]) : 0;
}

/* Returns the slab of a word. It trusts the control file, so the daemon must not call it. */
static inline struct shm_slab *view_slab_of(const struct shm_view *view, uint32_t index)
{
	return &view->slabs[load_relaxed(&view->lines[index / SHM_LINE_WORDS])];
}

struct shm_extent {
	uint64_t offset;
	uint64_t size; /* what it takes in its slab */
};

/* As slab_extent(), but a large object's size includes its tail. */
ALWAYS_INLINE struct shm_extent slab_slot(const struct shm_view *view, const struct shm_slab *slab,
					  uint32_t number)
{
	uint64_t offset = load_relaxed(&slab->offset);
	uint64_t stride = load_relaxed(&slab->stride);
	uint32_t granules = load_relaxed(&slab->packed_granules);

	if (likely(!granules))
		return (struct shm_extent){ offset + number * stride, stride };

	uint32_t extent = load_acquire((const uint32_t *)view_sides(view, slab) + number);
	uint64_t start = MIN(extent >> SHM_EXTENT_SHIFT, granules);

	return (struct shm_extent){ offset + start * SHM_GRANULE,
				    MIN((uint16_t)extent, granules - start) * SHM_GRANULE };
}

/* Returns where a slab's object lies, which is within the slab even with a bad side record. */
ALWAYS_INLINE struct shm_extent slab_extent(const struct shm_view *view,
					    const struct shm_slab *slab, uint32_t number)
{
	struct shm_extent extent = slab_slot(view, slab, number);
	uint64_t length = load_relaxed(&slab->length);

	if (unlikely(length))
		extent.size = MIN(extent.size, length << SHM_PAGE_SHIFT);
	return extent;
}

/* The result is right only if the word's generation is the same before and after the call. */
ALWAYS_INLINE struct shm_extent view_extent_of(const struct shm_view *view, uint32_t index)
{
	const struct shm_slab *slab = view_slab_of(view, index);

	return slab_extent(view, slab, index - load_relaxed(&slab->first_word));
}

ALWAYS_INLINE uint64_t view_offset_of(const struct shm_view *view, uint32_t index)
{
	const struct shm_slab *slab = view_slab_of(view, index);

	return slab_slot(view, slab, index - load_relaxed(&slab->first_word)).offset;
}
