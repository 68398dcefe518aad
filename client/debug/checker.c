/* Tells a checker, AddressSanitizer or valgrind's memcheck, which bytes this process may use.
 *
 * A checker sees one process, so the library forbids only what that process knows: the objects that
 * it has freed, and the red zones of its own. Another process may reuse such memory, so every call
 * that returns an object allows its bytes again. Under a checker the fast paths are shut. Memcheck
 * tracks an object as a block only while no ref to it is out, or to its root. A call
 * that returns a root allows all of its members, and so takes as long as the group is large. */
#include "client/debug/debug.h"

#include "base/bitmap.h"
#include "base/memcheck.h"

#include <string.h>
#include <sys/mman.h>

/* A program that is built with AddressSanitizer has these. */
#define FROM_ASAN __attribute__((weak, visibility("default")))
/* NOLINTBEGIN(bugprone-reserved-identifier, cert-dcl37-c, cert-dcl51-cpp) */
FROM_ASAN void __asan_poison_memory_region(const volatile void *address, size_t size);
FROM_ASAN void __asan_unpoison_memory_region(const volatile void *address, size_t size);
FROM_ASAN void __lsan_register_root_region(const void *address, size_t size);
FROM_ASAN void __lsan_unregister_root_region(const void *address, size_t size);
/* NOLINTEND(bugprone-reserved-identifier, cert-dcl37-c, cert-dcl51-cpp) */

enum {
	BYTES_A_BIT = GEOMETRY_LEAST_ALIGN,
	ZONE_SIZE = SHM_BLOCK_SIZE,
	ZONE_WORDS = ZONE_SIZE / BYTES_A_BIT / 64,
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

/* `checked_blocks` is two bitmaps: the zones of the arenas that the checker has been told about,
 * and, for memcheck, the offsets at which a block starts. */
static uint64_t zone_words(const struct slub_heap *heap)
{
	return div_round_up(view_span(&heap->view) / ZONE_SIZE, 64);
}

static uint64_t bitmaps_size(const struct slub_heap *heap)
{
	return zone_words(heap) * sizeof(uint64_t) +
	       (RUNNING_ON_VALGRIND ? view_span(&heap->view) / BYTES_A_BIT / 8 : 0);
}

static uint64_t *block_bitmap(const struct slub_heap *heap)
{
	return heap->checked_blocks + zone_words(heap);
}

static void block_end(const struct slub_heap *heap, uint64_t offset)
{
	uint64_t bit = bit64((uint32_t)(offset / BYTES_A_BIT));

	if (fetch_and(&block_bitmap(heap)[offset / BYTES_A_BIT / 64], ~bit) & bit)
		VALGRIND_FREELIKE_BLOCK(heap->view.base + offset, 0);
}

static void block_begin(struct slub_heap *heap, uint64_t offset, uint64_t size)
{
	/* An old block may still be here, if the operator freed its object with slubctl. */
	block_end(heap, offset);
	bitmap_set_atomic(block_bitmap(heap), offset / BYTES_A_BIT);
	/* Its bytes count as defined, since another process may be the one to write them. */
	VALGRIND_MALLOCLIKE_BLOCK(heap->view.base + offset, size, 0, true);
}

static bool block_exists(const struct slub_heap *heap, uint64_t offset)
{
	return heap->checked_blocks && RUNNING_ON_VALGRIND &&
	       bitmap_test_atomic(block_bitmap(heap), offset / BYTES_A_BIT);
}

static void zones_enter(const struct slub_heap *heap, uint64_t offset, uint64_t size)
{
	for (uint64_t zone = offset / ZONE_SIZE; zone * ZONE_SIZE < offset + size; zone++) {
		if (bitmap_test_atomic(heap->checked_blocks, zone))
			continue;
		/* Direct I/O and memcheck's search for leaks both need the zone to be readable. */
		if (RUNNING_ON_VALGRIND && !heap->is_read_only)
			mprotect(heap->view.base + zone * ZONE_SIZE, ZONE_SIZE,
				 PROT_READ | PROT_WRITE);
		bitmap_set_atomic(heap->checked_blocks, zone);
	}
}

static void zone_end_blocks(struct slub_heap *heap, uint64_t start)
{
	const uint64_t *words = &block_bitmap(heap)[start / BYTES_A_BIT / 64];

	for (uint64_t at = 0; at < ZONE_WORDS; at++)
		for (uint64_t bits = load_relaxed(&words[at]); bits; bits &= bits - 1)
			block_end(heap, start + (at * 64 + lowest_bit(bits)) * BYTES_A_BIT);
}

void checker_forget(struct slub_heap *heap)
{
	for (uint64_t at = 0; heap->checked_blocks && at < zone_words(heap); at++) {
		for (uint64_t bits = load_relaxed(&heap->checked_blocks[at]); bits;
		     bits &= bits - 1) {
			uint64_t start = (at * 64 + lowest_bit(bits)) * ZONE_SIZE;

			/* Ending a block forbids its bytes, which may reach into later zones only.
			 */
			if (RUNNING_ON_VALGRIND)
				zone_end_blocks(heap, start);
			bytes_allow(heap->view.base + start, ZONE_SIZE);
		}
	}
}

void checker_start(struct slub_heap *heap)
{
	if (!heap->is_checked)
		return;

	void *bitmaps = mmap(NULL, bitmaps_size(heap), sparse_protection(),
			     MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

	heap->is_checked = bitmaps != MAP_FAILED;
	if (!heap->is_checked)
		return;
	heap->checked_blocks = bitmaps;
	/* The handle is a mapping, in which LeakSanitizer would not look for pointers. */
	if (__lsan_register_root_region)
		__lsan_register_root_region(heap, sizeof(*heap));
	if (RUNNING_ON_VALGRIND)
		heaps_at_exit_add(heap);
}

void checker_stop(struct slub_heap *heap)
{
	if (!heap->checked_blocks)
		return;
	checker_forget(heap);
	if (__lsan_unregister_root_region)
		__lsan_unregister_root_region(heap, sizeof(*heap));
	munmap(heap->checked_blocks, bitmaps_size(heap));
}

void checker_allow(const struct slub_heap *heap, const struct shm_object *object)
{
	struct guarded guarded = object_describe(heap, object);
	uint64_t start = object->offset - guarded.left;

	zones_enter(heap, start, guarded.left + guarded.end);
	bytes_allow(heap->view.base + start, guarded.left + guarded.end);
}

void checker_note_alloc(struct slub_heap *heap, const struct shm_object *object, uint64_t size)
{
	struct guarded guarded = object_describe(heap, object);
	const char *bytes = heap->view.base + object->offset;

	size = size ?: guarded.usable;
	bytes_forbid(bytes - guarded.left, guarded.left);
	bytes_forbid(bytes + size, guarded.end - guarded.record - size);
	if (RUNNING_ON_VALGRIND && !word_is_shared(object->word))
		block_begin(heap, object->offset, size);
}

void checker_allow_bytes(const struct slub_heap *heap, const void *bytes, uint64_t size)
{
	zones_enter(heap, heap_offset(heap, bytes), size);
	bytes_allow(bytes, size);
}

/* This forbids nothing, as another thread may be freeing the object and checking its red zones. */
static void object_allow_use(const struct slub_heap *heap, const struct shm_object *object)
{
	checker_allow_bytes(heap, heap->view.base + object->offset,
			    object_usable_size(heap, object));
}

void checker_note_join(struct slub_heap *heap, uint32_t root, const struct shm_object *object,
		       uint64_t size)
{
	if (!block_exists(heap, object->offset) ||
	    block_exists(heap, view_offset_of(&heap->view, root)))
		return;
	block_end(heap, object->offset);
	bytes_allow(heap->view.base + object->offset, size);
}

struct member_walk {
	struct group_walk walk;
	const struct slub_heap *heap;
	void (*note)(const struct slub_heap *heap, const struct shm_object *member);
};

static void patch_note(struct group_walk *walk, uint32_t key)
{
	const struct member_walk *members = CONTAINER_OF(walk, struct member_walk, walk);
	const struct shm_view *view = &members->heap->view;
	uint64_t limit = load_acquire(&view->limits->words);
	uint64_t end = MIN(group_patch(key) + GROUP_PATCH_WORDS, limit);

	for (uint64_t index = group_patch(key); index < end; index++) {
		struct shm_object member = { 0, load_acquire(&view->words[index]),
					     (uint32_t)index };

		if (!word_is_member(member.word) || word_root(member.word) != walk->root)
			continue;
		member.offset = view_offset_of(view, member.index);
		members->note(members->heap, &member);
	}
}

static bool node_copy(struct group_walk *walk, uint32_t index, struct shm_group_node *copy)
{
	const struct shm_group_node *node =
		group_node(CONTAINER_OF(walk, struct member_walk, walk)->heap, walk->root, index);

	if (node)
		*copy = *node;
	return node;
}

static void members_note(const struct slub_heap *heap, uint32_t root,
			 void (*note)(const struct slub_heap *, const struct shm_object *))
{
	struct member_walk members = { { patch_note, node_copy, root }, heap, note };
	const struct shm_group *group = group_record(heap, root);

	if (load_relaxed(&group->seal) == group_seal(root))
		group_walk(&members.walk, &group->top, 0);
}

static void object_forbid(const struct slub_heap *heap, const struct shm_object *object)
{
	uint64_t end = object_describe(heap, object).end;

	if (block_exists(heap, object->offset))
		block_end(heap, object->offset);
	zones_enter(heap, object->offset, end);
	bytes_forbid(heap->view.base + object->offset, end);
}

void checker_note_ending(const struct slub_heap *heap, uint32_t root)
{
	members_note(heap, root, object_forbid);
}

void checker_note_take(struct slub_heap *heap, const struct shm_object *object)
{
	struct shm_object owned = { object->offset, word_pass(object->word, identity_holder(heap)),
				    object->index };

	checker_allow(heap, object);
	checker_note_alloc(heap, &owned, object_usable_size(heap, object));
	if (word_is_root(object->word))
		members_note(heap, object->index, object_allow_use);
}

static void block_share(const struct slub_heap *heap, const struct shm_object *object)
{
	if (!block_exists(heap, object->offset))
		return;
	block_end(heap, object->offset);
	object_allow_use(heap, object);
}

/* Some callers have not read the object's word yet. */
void checker_note_offer(struct slub_heap *heap, const struct shm_object *object)
{
	if (!block_exists(heap, object->offset))
		return;

	struct shm_object now = { object->offset, load_acquire(&heap->view.words[object->index]),
				  object->index };

	if (word_is_root(now.word))
		members_note(heap, now.index, block_share);
	block_share(heap, &now);
}

void checker_note_free(struct slub_heap *heap, const struct shm_object *object)
{
	struct guarded guarded = object_describe(heap, object);

	/* Memcheck reports the call stack of a free only for a block, so one is made for it. */
	if (RUNNING_ON_VALGRIND && !block_exists(heap, object->offset))
		block_begin(heap, object->offset, guard_size(&guarded));
	if (RUNNING_ON_VALGRIND)
		block_end(heap, object->offset);
	bytes_forbid(heap->view.base + object->offset, guarded.end);
}

void *checker_note_arrival(const struct slub_heap *heap, void *address)
{
	struct shm_object object;

	if (!object_around(heap, address, &object) || !word_is_in_use(object.word) ||
	    word_holder(group_owner(&heap->view, object.word)) == identity_holder(heap))
		return address;
	object_allow_use(heap, &object);
	if (word_is_root(object.word))
		members_note(heap, object.index, object_allow_use);
	return address;
}
