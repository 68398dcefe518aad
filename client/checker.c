#include "client/checker.h"

#include "client/debug.h"
#include "client/identity.h"
#include "client/object.h"

#include <string.h>
#include <sys/mman.h>

#if __has_include(<valgrind/memcheck.h>)
#include <valgrind/memcheck.h>
#else
#define RUNNING_ON_VALGRIND 0
#define VALGRIND_MAKE_MEM_DEFINED(address, size) ((void)0)
#define VALGRIND_MAKE_MEM_NOACCESS(address, size) ((void)0)
#define VALGRIND_MALLOCLIKE_BLOCK(address, size, red_zone, is_zeroed) ((void)(size))
#define VALGRIND_FREELIKE_BLOCK(address, red_zone) ((void)0)
#endif

/* A program that is built with AddressSanitizer has these. */
#define FROM_ASAN __attribute__((weak, visibility("default")))
/* NOLINTBEGIN(bugprone-reserved-identifier, cert-dcl37-c, cert-dcl51-cpp) */
FROM_ASAN void __asan_poison_memory_region(const volatile void *address, size_t size);
FROM_ASAN void __asan_unpoison_memory_region(const volatile void *address, size_t size);
/* NOLINTEND(bugprone-reserved-identifier, cert-dcl37-c, cert-dcl51-cpp) */

enum {
	BYTES_A_BIT = GEOMETRY_LEAST_ALIGN,
};

bool checker_is_present(void)
{
	const char *wanted = getenv("SLUB_CHECKER");

	return (!wanted || strcmp(wanted, "0") != 0) &&
	       (__asan_poison_memory_region || RUNNING_ON_VALGRIND);
}

static void bytes_allow(const char *bytes, uint64_t size)
{
	if (__asan_unpoison_memory_region)
		__asan_unpoison_memory_region(bytes, size);
	(void)VALGRIND_MAKE_MEM_DEFINED(bytes, size);
}

static void bytes_forbid(const char *bytes, uint64_t size)
{
	if (__asan_poison_memory_region)
		__asan_poison_memory_region(bytes, size);
	(void)VALGRIND_MAKE_MEM_NOACCESS(bytes, size);
}

static uint64_t blocks_size(const struct slub_heap *heap)
{
	return view_span(&heap->view) / BYTES_A_BIT / 8;
}

void checker_start(struct slub_heap *heap)
{
	if (!heap->is_checked || !RUNNING_ON_VALGRIND)
		return;

	void *blocks = mmap(NULL, blocks_size(heap), PROT_READ | PROT_WRITE,
			    MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

	heap->checked_blocks = blocks == MAP_FAILED ? NULL : blocks;
	heap->is_checked = heap->checked_blocks;
}

static void block_begin(struct slub_heap *heap, uint64_t offset, uint64_t size)
{
	uint64_t bit = offset / BYTES_A_BIT;

	fetch_or(&heap->checked_blocks[bit / 64], bit64((uint32_t)bit));
	/* Its bytes count as defined, since another process may be the one to write them. */
	VALGRIND_MALLOCLIKE_BLOCK(heap->view.base + offset, size, 0, true);
}

static bool block_exists(const struct slub_heap *heap, uint64_t offset)
{
	uint64_t bit = offset / BYTES_A_BIT;

	return heap->checked_blocks &&
	       load_relaxed(&heap->checked_blocks[bit / 64]) & bit64((uint32_t)bit);
}

static void block_end(struct slub_heap *heap, uint64_t offset)
{
	uint64_t bit = offset / BYTES_A_BIT;

	if (fetch_and(&heap->checked_blocks[bit / 64], ~bit64((uint32_t)bit)) &
	    bit64((uint32_t)bit))
		VALGRIND_FREELIKE_BLOCK(heap->view.base + offset, 0);
}

void checker_forget(struct slub_heap *heap)
{
	for (uint32_t arena = 0; heap->is_checked && arena < heap->view.arena_count; arena++) {
		uint64_t start = (uint64_t)arena << heap->view.arena_shift;
		uint64_t end =
			start + ((uint64_t)heap->view.limits->pages[arena] << SHM_PAGE_SHIFT);

		for (uint64_t at = start / BYTES_A_BIT / 64;
		     heap->checked_blocks && at < end / BYTES_A_BIT / 64; at++)
			for (uint64_t bits = heap->checked_blocks[at]; bits; bits &= bits - 1)
				block_end(heap, (at * 64 + lowest_bit(bits)) * BYTES_A_BIT);
		bytes_allow(heap->view.base + start, end - start);
	}
}

void checker_stop(struct slub_heap *heap)
{
	checker_forget(heap);
	if (heap->checked_blocks)
		munmap(heap->checked_blocks, blocks_size(heap));
}

void checker_allow(const struct slub_heap *heap, const struct shm_object *object)
{
	struct guarded guarded = debug_describe(heap, object);

	bytes_allow(heap->view.base + object->offset - guarded.left, guarded.left + guarded.end);
}

void checker_note_alloc(struct slub_heap *heap, const struct shm_object *object, uint64_t size)
{
	struct guarded guarded = debug_describe(heap, object);
	const char *bytes = heap->view.base + object->offset;

	size = size ?: guarded.usable;
	bytes_forbid(bytes - guarded.left, guarded.left);
	bytes_forbid(bytes + size, guarded.end - size);
	if (heap->checked_blocks && !word_is_shared(object->word))
		block_begin(heap, object->offset, size);
}

void checker_note_offer(struct slub_heap *heap, const struct shm_object *object)
{
	if (!block_exists(heap, object->offset))
		return;
	block_end(heap, object->offset);
	checker_allow(heap, object);
}

void checker_note_free(struct slub_heap *heap, const struct shm_object *object)
{
	struct guarded guarded = debug_describe(heap, object);

	/* Only a block gets the call stack of its free into a report. */
	if (heap->checked_blocks && !block_exists(heap, object->offset))
		block_begin(heap, object->offset, guard_size(&guarded));
	if (heap->checked_blocks)
		block_end(heap, object->offset);
	bytes_forbid(heap->view.base + object->offset, guarded.end);
}

void *checker_note_arrival(const struct slub_heap *heap, void *address)
{
	struct shm_object object;

	if (object_around(heap, address, &object) && word_is_in_use(object.word) &&
	    word_holder(object.word) != identity_holder(heap))
		checker_allow(heap, &object);
	return address;
}
