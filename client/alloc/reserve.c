/* Caches with a reserve: the search that cannot miss, and mapping the reserve in advance.
 *
 * Theory: such a cache has no CPU lists, so every free object is FREE in a slab, and only a frozen
 * slab can withhold one. A thread freezes one slab at a time, and the daemon keeps one slab's worth
 * of extra objects for each CPU and for SHM_RESERVE_STOPPED more threads. So within the reserve,
 * one of the slabs that the daemon keeps for it has a free object, and is not frozen. A thread
 * that has yet to set a slab's mark is withholding that slab and no other, so the marks in the
 * leaves can be trusted. One missing mark higher up can hide any number of slabs, so the search
 * ignores those. It reads one word for 64 slabs, and stops after the last slab of the reserve. */
#include "client/alloc/alloc.h"
#include "shm/partial.h"

#include <link.h>
#include <sys/mman.h>

enum {
	MAX_PASSES = 1024,
};

/* Between them, these sums change with each take from a marked slab and with each mark. */
struct pass {
	uint64_t unmarks;
	uint64_t takes;
};

static bool pool_take(struct slab_request *request, struct pass *pass, struct shm_object *object)
{
	const struct shm_view *view = request->lists.view;
	uint32_t end =
		load_acquire(&view_pool(view, request->lists.cache, request->arena)->kept_end);
	struct pool_walk walk = pool_walk_start(view, request->lists.cache, request->arena);
	const struct shm_mark_node *leaf;

	while (walk.position < end && (leaf = pool_walk_next_leaf(&walk))) {
		for (uint64_t marks = load_ordered(&leaf->marks); marks; marks &= marks - 1) {
			uint32_t id = load_acquire(&leaf->children[lowest_bit(marks)]);

			pass->takes += id ? load_relaxed(&view->slabs[id].takes) + UINT64_C(1) : 0;
			if (slab_take(request, id, object))
				return true;
		}
		pass->unmarks += load_ordered(&leaf->unmarks);
	}
	return false;
}

/* A pass can miss if an object is freed behind it while another thread takes the one ahead of it.
 * So the search ends only when two passes find the same sums. */
bool reserve_take(struct slab_request *request, const uint8_t *arenas, uint32_t arena_count,
		  struct shm_object *object)
{
	struct pass earlier = { UINT64_MAX, UINT64_MAX };

	request->batch = 1;
	for (int passes = 0; passes < MAX_PASSES; passes++) {
		struct pass pass = { 0 };

		for (uint32_t rank = 0; rank < arena_count; rank++) {
			request->arena = arenas[rank];
			if (pool_take(request, &pass, object))
				return true;
		}
		if (pass.unmarks == earlier.unmarks && pass.takes == earlier.takes)
			break;
		earlier = pass;
	}
	return false;
}

static int pages_map(const void *address, uint64_t size, int advice)
{
	uintptr_t lead = (uintptr_t)address % (uintptr_t)getpagesize();

	return madvise((char *)address - lead, size + lead, advice) < 0 ? -errno : 0;
}

static int shared_map(const void *address, uint64_t size)
{
	return pages_map(address, size, MADV_POPULATE_WRITE);
}

static int slab_map(const struct shm_view *view, const struct shm_cache *cache,
		    const struct shm_slab *slab)
{
	uint64_t start = slab->offset - cache->left_pad;
	uint64_t bytes = slab->objects * slab->stride;
	uint64_t first_page = slab->offset >> SHM_PAGE_SHIFT;
	uint64_t pages = ((start + bytes - 1) >> SHM_PAGE_SHIFT) - first_page + 1;

	return shared_map(view->base + start, bytes)
		?: shared_map(slab, sizeof(*slab))
		?: shared_map(&view->words[slab->first_word], slab->objects * sizeof(*view->words))
		?: shared_map(&view->lines[slab->first_word / SHM_LINE_WORDS], div_round_up(slab->objects, SHM_LINE_WORDS) * sizeof(*view->lines))
		?: shared_map(&view->pages[first_page], pages * sizeof(*view->pages))
		?: shared_map(view_sides(view, slab), (uint64_t)slab->objects * cache->side_size);
}

/* Maps a pool's partial set, and the slabs in it. */
static int pool_map(const struct slub_cache *cache, uint32_t arena)
{
	const struct shm_view *view = &cache->heap->view;
	struct pool_walk walk = pool_walk_start(view, cache->handle.index, arena);
	const struct shm_mark_node *node;
	int error = 0;

	while (!error && (node = pool_walk_next_leaf(&walk)))
		for (int level = 0; !error && node && level < SHM_MARK_LEVELS; level++) {
			error = shared_map(node, sizeof(*node));
			node = partial_node(view, load_relaxed(&node->parent_mark));
		}
	walk = pool_walk_start(view, cache->handle.index, arena);
	for (uint32_t id; !error && (id = pool_walk_next(&walk));)
		if (load_relaxed(&view->slabs[id].serial) == cache->handle.serial)
			error = slab_map(view, &view->caches[cache->handle.index],
					 &view->slabs[id]);
	return error;
}

/* A list that predates the reserve takes no more objects, but pops still read its hints. */
static int list_map(const struct shm_view *view, uint32_t cache, uint32_t cpu)
{
	struct shm_list *list = view_list(view, cache, cpu);
	uint32_t top = load_acquire(&list->top);
	int error = shared_map(list, sizeof(*list));
	uint32_t active = load_acquire(&list->active_slab);

	if (active)
		(void)load_relaxed(&view->slabs[active].serial);
	for (uint32_t at = cpu_list_bottom(cache); at <= top;
	     at += (uint32_t)sizeof(struct shm_hint))
		(void)load_relaxed(
			&view->words[ref_index(load_relaxed(&cpu_list_hint(list, at)->ref))]);
	return error;
}

/* NOLINTBEGIN(performance-no-int-to-ptr): the loader gives addresses as numbers */
static int code_map(struct dl_phdr_info *module, size_t size, void *own_code)
{
	const ElfW(Phdr) *end = module->dlpi_phdr + module->dlpi_phnum;
	bool is_own = false;

	(void)size;
	for (const ElfW(Phdr) *segment = module->dlpi_phdr; segment < end; segment++)
		is_own |= segment->p_type == PT_LOAD &&
			  (uintptr_t)own_code - (module->dlpi_addr + segment->p_vaddr) <
				  segment->p_memsz;
	for (const ElfW(Phdr) *segment = module->dlpi_phdr; is_own && segment < end; segment++)
		if (segment->p_type == PT_LOAD)
			pages_map((void *)(module->dlpi_addr + segment->p_vaddr), segment->p_filesz,
				  MADV_POPULATE_READ);
	return is_own;
}
/* NOLINTEND(performance-no-int-to-ptr) */

/* Maps the process's footprint, and what its quota counts in. */
static int process_map(struct slub_heap *heap)
{
	struct heap_process *process = &heap->process;
	uint64_t words = load_acquire(&heap->view.limits->words);

	return shared_map(process->footprint, footprint_size(words)) ?: shared_map(process->known_ranges, (words >> SHM_RANGE_SHIFT) + 1)
?: shared_map(process->stocks, MIN(heap->view.cpu_count, MAX_STOCKS) * sizeof(*process->stocks))
?: shared_map(heap_program_account(heap), sizeof(struct shm_account));
}

/* Faults in every page that an allocation or a free in the cache can touch. */
static int cache_map(const struct slub_cache *cache)
{
	struct slub_heap *heap = cache->heap;
	const struct shm_view *view = &heap->view;
	const struct shm_cache *shared = &view->caches[cache->handle.index];
	int error = shared_map(view->header, sizeof(*view->header))
		?: shared_map(shared, sizeof(*shared))
		?: shared_map(view_pool(view, cache->handle.index, 0), view->arena_count * sizeof(*view->pools))
		?: shared_map(heap_client(heap), sizeof(*view->clients)) ?: process_map(heap);

	for (uint32_t cpu = 0; !error && cpu < view->cpu_count; cpu++)
		error = list_map(view, cache->handle.index, cpu)
				?: list_map(view, SHM_LARGE_CACHE, cpu);
	error = error ?: shared_map(view->words, sizeof(*view->words));
	for (uint32_t arena = 0; !error && arena < view->arena_count; arena++)
		error = pool_map(cache, arena);
	dl_iterate_phdr(code_map, (void *)cache_map);
	return error ? error_note(-ENOMEM, "the reserve is there, but the kernel would not map it "
					   "into this process")
		     : 0;
}

int slub_cache_reserve(slub_cache *cache, size_t count)
{
	if (!cache)
		return error_no_cache();

	struct slub_heap *heap = cache->heap;
	const Slubd__Request *request =
		REQUEST(CACHE_RESERVE, cache_reserve, .cache = CACHE_ID(cache), .objects = count,
			.arena = heap_arena_of(heap, heap_cpu(heap)));

	return heap_check_writable(heap) ?: identity_ensure(heap, 0) ?: rpc_command(heap, request, NULL) ?: cache_map(cache);
}
