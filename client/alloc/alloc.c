/* Allocation: the fast paths, and what flags, constructors and debugging add to the slow one. */
#include "client/alloc/alloc.h"

#include "base/probe.h"
#include "shm/account.h"

#include <string.h>

ALWAYS_INLINE bool pop(const struct slub_heap *heap, struct rseq_thread thread, const char *lists,
		       void **object)
{
	uint64_t offset = 0;
	uint32_t index;

	/* `known_ranges` is at the handle's own address, which rseq_pop() would test for NULL. */
	if (!heap)
		__builtin_unreachable();
	if (unlikely(!rseq_pop(thread, lists, heap->process.known_ranges, &index, &offset)))
		return false;
	PROBE(libslub, alloc, offset);
	*object = thread.view->base + offset;
	return true;
}

static uint32_t cache_of_lists(const struct slub_heap *heap, const char *lists)
{
	return (uint32_t)((size_t)(lists - heap->view.cpus) / sizeof(struct shm_list));
}

/* A persistent object moves from the process's account to its program's. */
static bool pop_counted(struct slub_heap *heap, struct rseq_thread thread, const char *lists,
			void **object)
{
	uint64_t bytes = heap->view.caches[cache_of_lists(heap, lists)].stride;

	if (!stock_spend(heap, bytes) && !stock_refill(heap, bytes))
		return false;
	if (!pop(heap, thread_counted(heap, thread), lists, object)) {
		quota_release(heap, bytes);
		return false;
	}
	if (thread.holder == &heap->process.persistent_holder) {
		account_release(heap->process.account, bytes);
		account_charge(account_of(&heap->view, load_relaxed(thread.holder)), bytes);
	}
	return true;
}

/* The fast path of a process that has a quota. If it has taken `*bytes` from the stock in vain, the
 * caller must give them back. */
ALWAYS_INLINE bool pop_from_stock(struct slub_heap *heap, struct rseq_thread thread,
				  const char *lists, uint64_t *bytes, void **object)
{
	*bytes = cache_of_list(heap, (size_t)(lists - heap->view.cpus))->stride;
	if (likely(stock_spend(heap, *bytes)))
		return pop(heap, thread_counted(heap, thread), lists, object);
	*bytes = 0;
	return false;
}

ALWAYS_INLINE bool pop_with_flags(struct slub_heap *heap, struct rseq_thread thread,
				  const char *lists, unsigned flags, void **object)
{
	const struct heap_process *process = &heap->process;

	if (flags & SLUB_PERSIST)
		thread.holder = &process->persistent_holder;
	if (flags & ~(unsigned)ALLOC_FLAGS ||
	    (flags & SLUB_PERSIST && !load_acquire(&process->persists)))
		return false;
	if (load_relaxed(&process->counted_cpus) ? !pop_counted(heap, thread, lists, object)
						 : !pop(heap, thread, lists, object))
		return false;
	if (flags & SLUB_ZERO)
		memset(*object, 0, heap->view.caches[cache_of_lists(heap, lists)].usable_size);
	return true;
}

/* Returns the word that a new object is to have, apart from who owns it. */
static uint64_t word_as_asked(const struct alloc_request *request, uint64_t word, bool constructed)
{
	if (request->flags & SLUB_GROUP)
		return word | WORD_ROOT_MARK;
	if (constructed || request->align > GEOMETRY_USUAL_ALIGN)
		return word_construct(word);
	return word & ~(uint64_t)HOLDER_CONSTRUCTED;
}

static NOINLINE int obtain_debugged(const struct alloc_request *request, struct shm_object *object)
{
	struct slub_heap *heap = request->heap;
	int error = identity_ensure(heap, request->flags);

	if (!error && cache_debug(heap, request->cache) & SHM_DEBUG_FAIL && !request->continues &&
	    debug_inject(heap, request->cache, request->asked)) {
		view_count_event(&heap->view, request->cache, 0, failures);
		return -ENOMEM;
	}
	while (!error && !(error = object_obtain(request, object))) {
		struct shm_object wanted = *object;

		wanted.word = word_as_asked(request, object->word, false);
		if (heap->is_checked)
			checker_allow(heap, object);
		if (debug_acquire(heap, &wanted, request->asked))
			break;
		/* The object was damaged, and has been set aside. */
		quota_pass(heap, object->index, object->word, holder_make(HOLDER_DAMAGED, 0));
	}
	return error;
}

static void *alloc_and_prepare(const struct alloc_request *request, void (*constructor)(void *))
{
	struct slub_heap *heap = request->heap;
	struct shm_object object;
	int error = heap_check_writable(heap);

	if (likely(!error))
		error = unlikely(cache_debug(heap, request->cache) || heap->is_checked)
				? obtain_debugged(request, &object)
				: object_obtain(request, &object);
	if (error)
		return null_with(error);

	void *address = heap->view.base + object.offset;
	uint64_t word = word_as_asked(request, object.word, constructor);

	if (request->flags & SLUB_ZERO)
		memset(address, 0, object_usable_size(heap, &object));
	if (constructor && !(object.word & HOLDER_CONSTRUCTED))
		constructor(address);
	if (request->flags & SLUB_GROUP)
		*group_of(&heap->view, object.index) =
			(struct shm_group){ .seal = group_seal(object.index) };
	if (request->flags & SLUB_PERSIST)
		word = word_pass(word, heap_persistent_holder(heap));
	if (unlikely(heap->is_checked))
		checker_note_alloc(heap, &(struct shm_object){ object.offset, word, object.index },
				   request->asked);
	if (word != object.word)
		store_release(&heap->view.words[object.index], word);
	if (request->flags & SLUB_PERSIST)
		quota_pass(heap, object.index, object.word, word);
	PROBE(libslub, alloc, object.offset);
	return address;
}

/* Returns CPU 0's list of the class for `size`, which is not 0. */
ALWAYS_INLINE const char *lists_of_size(const struct slub_heap *heap, size_t size)
{
	if (size <= SMALL_LIMIT)
		return heap->small_lists[(size - 1) / SMALL_STEP];

	uint32_t cache = size <= GEOMETRY_MAX_CLASS_SIZE ? heap->big_classes[(size - 1) / BIG_STEP]
							 : SHM_LARGE_CACHE;

	return (const char *)view_list(&heap->view, cache, 0);
}

static uint32_t class_of(const struct slub_heap *heap, size_t size, size_t align)
{
	uint32_t cache = cache_of_lists(heap, lists_of_size(heap, size));

	if (align > SHM_PAGE_SIZE)
		return SHM_LARGE_CACHE;
	while (cache != SHM_LARGE_CACHE && heap->view.caches[cache].align < align)
		cache = cache < heap->view.header->class_count ? cache + 1 : SHM_LARGE_CACHE;
	return cache;
}

void *alloc_general(struct alloc_request *request)
{
	struct slub_heap *heap = request->heap;
	size_t size = request->asked;

	request->size = size;
	if (request->flags & SLUB_GROUP && size <= SHM_MAX_SIZE) {
		request->size += sizeof(struct shm_group);
		request->align = MAX(request->align, geometry_natural_align(size));
	}
	request->cache = class_of(heap, request->size, request->align);
	/* A checker needs room after the object, unless the cache has that anyway. */
	if (unlikely(heap->is_checked) && size <= SHM_MAX_SIZE &&
	    !(cache_debug(heap, request->cache) & SHM_DEBUG_RED_ZONE)) {
		request->size += CHECKER_RED_ZONE;
		request->cache = class_of(heap, request->size,
					  MAX(request->align, geometry_natural_align(size)));
	}
	return alloc_and_prepare(request, NULL);
}

static NOINLINE void *alloc_slow(slub_heap *heap, size_t size, unsigned flags, size_t align,
				 int node)
{
	if (!heap)
		return null_with(error_no_heap());
	if (flags & ~(unsigned)(ALLOC_FLAGS | SLUB_GROUP))
		return null_with(error_bad_flags());
	/* A root without bytes still needs an address of its own. */
	if (!size && !(flags & SLUB_GROUP))
		return SLUB_ZERO_SIZE_PTR;
	return alloc_general(&(struct alloc_request){
		.heap = heap, .asked = size ?: 1, .align = align, .flags = flags, .node = node });
}

static NOINLINE void *alloc_with_flags(slub_heap *heap, size_t size, unsigned flags)
{
	void *object;

	if (heap && size &&
	    pop_with_flags(heap, heap_thread(heap, &heap->process.holder),
			   lists_of_size(heap, size), flags, &object))
		return object;
	return alloc_slow(heap, size, flags, 1, ANY_NODE);
}

static NOINLINE void *alloc_refund(slub_heap *heap, size_t size, unsigned flags, uint64_t bytes)
{
	if (bytes)
		quota_release(heap, bytes);
	return alloc_with_flags(heap, size, flags);
}

static NOINLINE void *alloc_counted(slub_heap *heap, size_t size, unsigned flags)
{
	const char *lists = heap->small_lists[(size - 1) / SMALL_STEP];
	uint64_t bytes;
	void *object;

	return pop_from_stock(heap, heap_thread(heap, &heap->process.holder), lists, &bytes,
			      &object)
		       ? object
		       : alloc_refund(heap, size, flags, bytes);
}

FAST_PATH void *slub_alloc(slub_heap *heap, size_t size, unsigned flags)
{
	void *object;

	if (unlikely(!heap || size - 1 >= SMALL_LIMIT || flags & ~(unsigned)QUIET_FLAGS))
		return alloc_with_flags(heap, size, flags);
	if (pop(heap, heap_thread(heap, &heap->process.holder),
		heap->small_lists[(size - 1) / SMALL_STEP], &object))
		return object;
	return alloc_counted(heap, size, flags);
}

void *slub_alloc_node(slub_heap *heap, size_t size, unsigned flags, int node)
{
	return alloc_slow(heap, size, flags, 1, node);
}

void *slub_alloc_aligned(slub_heap *heap, size_t size, size_t align, unsigned flags)
{
	if (!is_power_of_two(align) || align > SHM_BLOCK_SIZE)
		return null_with(
			error_note(-EINVAL, "the alignment must be a power of two, up to 2 MiB"));
	return alloc_slow(heap, size, flags, align, ANY_NODE);
}

void *slub_calloc(slub_heap *heap, size_t count, size_t size, unsigned flags)
{
	size_t bytes;

	if (__builtin_mul_overflow(count, size, &bytes))
		return null_with(error_note(-ENOMEM, "the count times the size overflows"));
	return alloc_with_flags(heap, bytes, flags | SLUB_ZERO);
}

static int cache_check_flags(const slub_cache *cache, unsigned flags)
{
	if (!cache)
		return error_no_cache();
	if (flags & ~(unsigned)ALLOC_FLAGS)
		return error_bad_flags();
	if (flags & SLUB_ZERO && cache->constructor)
		return error_note(-EINVAL, "SLUB_ZERO would undo the cache's constructor");
	return 0;
}

static NOINLINE void *cache_alloc_slow(slub_cache *cache, unsigned flags, int node, bool continues)
{
	int error = cache_check_flags(cache, flags);

	if (error)
		return null_with(error);

	struct alloc_request request = { .heap = cache->heap,
					 .cache = cache->handle.index,
					 .serial = cache->handle.serial,
					 .flags = flags,
					 .node = node,
					 .continues = continues };

	return alloc_and_prepare(&request, cache->constructor);
}

void *slub_cache_alloc_node(slub_cache *cache, unsigned flags, int node)
{
	return cache_alloc_slow(cache, flags, node, false);
}

static NOINLINE void *cache_alloc_with_flags(slub_cache *cache, unsigned flags, bool continues)
{
	void *object;

	if (cache && !(cache->constructor && flags & (SLUB_PERSIST | SLUB_ZERO)) &&
	    pop_with_flags(cache->heap, cache_thread(cache), load_relaxed(&cache->lists), flags,
			   &object))
		return object;
	return cache_alloc_slow(cache, flags, ANY_NODE, continues);
}

static NOINLINE void *cache_alloc_refund(slub_cache *cache, unsigned flags, uint64_t bytes)
{
	if (bytes)
		quota_release(cache->heap, bytes);
	return cache_alloc_with_flags(cache, flags, false);
}

static NOINLINE void *cache_alloc_counted(slub_cache *cache, unsigned flags)
{
	uint64_t bytes;
	void *object;

	return pop_from_stock(cache->heap, cache_thread(cache), load_relaxed(&cache->lists), &bytes,
			      &object)
		       ? object
		       : cache_alloc_refund(cache, flags, bytes);
}

FAST_PATH void *slub_cache_alloc(slub_cache *cache, unsigned flags)
{
	void *object;

	if (unlikely(!cache || flags & ~(unsigned)QUIET_FLAGS))
		return cache_alloc_with_flags(cache, flags, false);
	if (pop(cache->heap, cache_thread(cache), cache->lists, &object))
		return object;
	return cache_alloc_counted(cache, flags);
}

/* Returns how many objects one sequence has given, which may be none. */
ALWAYS_INLINE size_t pop_batch(struct slub_cache *cache, size_t count, void **objects)
{
	struct slub_heap *heap = cache->heap;
	struct rseq_thread thread = cache_thread(cache);
	uint64_t bytes = 0;

	if (unlikely(load_relaxed(&heap->process.counted_cpus))) {
		bytes = heap->view.caches[cache->handle.index].stride;
		count = MIN(count, SLAB_MAX_BATCH);
		thread = thread_counted(heap, thread);
		if (!quota_admit_plainly(heap, count * bytes))
			return 0;
	}

	size_t got = rseq_pop_batch(thread, load_relaxed(&cache->lists), heap->process.known_ranges,
				    count, objects);

	if (unlikely(bytes))
		quota_settle(heap, count * bytes, got * bytes);
	for (size_t at = 0; unlikely(PROBE_IS_ON(libslub, alloc)) && at < got; at++)
		PROBE(libslub, alloc, heap_offset(heap, objects[at]));
	return got;
}

/* A single allocation follows each batch that falls short, and refills the list. */
static NOINLINE int alloc_bulk_slow(slub_cache *cache, unsigned flags, size_t count, void **objects,
				    size_t got)
{
	int error = cache_check_flags(cache, flags);

	if (error)
		return error;
	if (count && !objects)
		return error_no_array();
	while (got < count) {
		objects[got] = cache_alloc_with_flags(cache, flags, got > 0);
		if (unlikely(!objects[got])) {
			error = -errno;
			while (got--) {
				slub_cache_free(cache, objects[got]);
				objects[got] = NULL;
			}
			return error;
		}
		if (++got < count && !(flags & ~(unsigned)QUIET_FLAGS))
			got += pop_batch(cache, count - got, objects + got);
	}
	return 0;
}

FAST_PATH int slub_cache_alloc_bulk(slub_cache *cache, unsigned flags, size_t count, void **objects)
{
	size_t got = likely(cache && objects && count && !(flags & ~(unsigned)QUIET_FLAGS))
			     ? pop_batch(cache, count, objects)
			     : 0;

	return likely(got && got == count) ? 0 : alloc_bulk_slow(cache, flags, count, objects, got);
}

size_t cache_alloc_spare(slub_cache *cache, size_t count, void **objects)
{
	struct alloc_request request = { .heap = cache->heap,
					 .cache = cache->handle.index,
					 .serial = cache->handle.serial,
					 .flags = SLUB_NOWAIT,
					 .node = ANY_NODE,
					 .continues = true,
					 .is_spare = true };
	int saved = errno;
	size_t got = 0;

	while (got < count && (got += pop_batch(cache, count - got, objects + got)) < count &&
	       (objects[got] = alloc_and_prepare(&request, cache->constructor)))
		got++;
	errno = saved;
	return got;
}

size_t slub_usable_size(slub_heap *heap, const void *address)
{
	struct shm_object object;
	int error = object_find(heap, address, &object);

	if (!error && !word_is_in_use(group_owner(&heap->view, object.word)))
		error = object_refuse_word(HOLDER_FREE);
	if (error)
		return zero_with(error);
	if (heap->is_checked && !(object_describe(heap, &object).debug & SHM_DEBUG_RED_ZONE))
		checker_allow(heap, &object);
	return object_usable_size(heap, &object);
}
